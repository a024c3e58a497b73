//! Examining the fronted GMS for `probe` and for the status, by reads alone.
//!
//! Each finding says what the gateway does about it, or what the operator must do.

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, Response, StatusCode};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::Instant;

use super::copy::{Current, Extent, Tag};
use super::fetch::REFUSES_READS_AS;
use super::{Fronted, Origin};
use crate::config::Snapshot;
use crate::gms::holder::answers::{describe, ignores_selector, lacks_operation, quote_attribute};
use crate::gms::{Gms, Request};
use crate::group::gmop::{self, GmopMediaType};
use crate::group::rights::Role;
use crate::group::{Address, Directory, Group, Identity, WrittenId, blank};
use crate::identity::Sender;
use crate::routing::Home;
use crate::upstream::{Call, Habit, Tree};
use crate::xcap::refusal::{Outcome, Refusal};

/// How long the status shows one examination, so that looking at it does not load the GMS.
const SHOWN_FOR: Duration = Duration::from_mins(5);

/// Its field names are part of the interface.
#[derive(Debug, Clone, Serialize)]
pub struct Finding {
    pub step: &'static str,
    pub verdict: Verdict,
    pub found: String,
    /// What the operator must do. Only a failure has it.
    pub fix: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    Warning,
    Failed,
}

impl Finding {
    pub fn ok(step: &'static str, found: impl Into<String>) -> Self {
        Self { step, verdict: Verdict::Ok, found: found.into(), fix: None }
    }

    pub fn warning(step: &'static str, found: impl Into<String>) -> Self {
        Self { step, verdict: Verdict::Warning, found: found.into(), fix: None }
    }

    pub fn failed(step: &'static str, found: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { step, verdict: Verdict::Failed, found: found.into(), fix: Some(fix.into()) }
    }
}

/// What a running gateway keeps for its status.
#[derive(Default)]
pub struct Examinations {
    /// A group that has been read through us, and so is a real one.
    group: Mutex<Option<WrittenId>>,
    last: tokio::sync::Mutex<Option<Examination>>,
}

struct Examination {
    made: Instant,
    snapshot: Weak<Snapshot>,
    findings: Vec<Finding>,
}

impl Examinations {
    /// Notes that the GMS has served a request. A group without members would fail the examination.
    pub(super) fn note_group(&self, request: &Request, answer: &Response<Bytes>) {
        let mut group = self.group.lock();
        if group.is_none()
            && matches!(request.address, Some(Address::Id(_)))
            && blank::has_entry(answer.body())
        {
            *group = Directory::id_in(&request.uri);
        }
    }
}

impl Gms {
    /// What `probe` would find of the fronted GMS, on a group that has been read through us.
    pub async fn examination(&self, snapshot: &Arc<Snapshot>) -> Vec<Finding> {
        let fronted = self.fronted(snapshot);
        let mut last = self.examinations.last.lock().await;
        let is_current = |last: &Examination| {
            last.made.elapsed() < SHOWN_FOR && std::ptr::eq(last.snapshot.as_ptr(), Arc::as_ptr(snapshot))
        };
        if !last.as_ref().is_some_and(is_current) {
            *last = None;
            let group = self.examinations.group.lock().clone();
            if let Some(id) = group {
                match fronted.examine_group(&id).await {
                    Ok(findings) => {
                        // It may have lost its members since, so the next examination is of another.
                        if findings.iter().any(|finding| finding.verdict == Verdict::Failed) {
                            *self.examinations.group.lock() = None;
                        }
                        *last = Some(Examination {
                            made: Instant::now(),
                            snapshot: Arc::downgrade(snapshot),
                            findings,
                        });
                    }
                    Err(Refusal::NotFound(_)) => *self.examinations.group.lock() = None,
                    Err(_) => {}
                }
            }
        }
        let of_group = match &*last {
            Some(last) => last.findings.clone(),
            None => vec![Finding::ok(
                "a real group",
                "none has been examined yet; `probe --group ID` examines one",
            )],
        };
        let of_absence = fronted.examine_absence().await.ok();
        of_absence.into_iter().chain(of_group).chain(fronted.habits_in_writing()).collect()
    }
}

impl Fronted<'_> {
    pub async fn examine_absence(&self) -> Result<Finding, Refusal> {
        let by_id = self.absence(Tree::ById).await?.is_blank();
        let at_home = self.absence(Tree::Users).await?.is_blank();
        let place = match (by_id, at_home) {
            (false, false) => {
                return Ok(Finding::ok("absent groups", "it gives no document for a made-up name"));
            }
            (true, true) => "any ID and any address in the users tree",
            (true, false) => "any ID",
            (false, true) => "any address in the users tree",
        };
        let found = format!("it gives an empty group for {place}; the gateway turns that into 404");
        Ok(Finding::ok("absent groups", found))
    }

    /// It is not found if the GMS has no such group.
    pub async fn examine_group(&self, id: &WrittenId) -> Result<Vec<Finding>, Refusal> {
        let ours = match self.by_id(id).await {
            Ok(ours) => Some(ours.ok_or(Refusal::NO_DOCUMENT)?),
            Err(refusal) if refusal == REFUSES_READS_AS => None,
            Err(refusal) => return Err(refusal),
        };
        let written = ours.as_ref().map_or(id, |ours| ours.group.written_id());
        let document = self.directory().selector_as_written(written);
        let mut findings = vec![
            self.examine_reads_as(id, ours.as_ref()),
            self.examine_strangers(id, &document, ours.as_ref()).await?,
        ];
        if let Some(ours) = &ours {
            findings.push(self.examine_gmop(&document).await?);
            findings.push(self.examine_node_reads(&document).await?);
            findings.push(self.examine_tags(&ours.copy.tag));
            findings.push(self.examine_conditions(&document).await?);
        }
        Ok(findings)
    }

    fn examine_reads_as(&self, id: &WrittenId, ours: Option<&Current>) -> Finding {
        const STEP: &str = "reads_as";
        const FIX: &str = "set upstream.reads_as to an identity that the GMS lets read every group whole, such as your call server's";
        let reader = self.reads_as().map(ToString::to_string).unwrap_or_default();
        let id = &id.id;
        let Some(ours) = ours else {
            let found = format!("the GMS does not let {reader} read {id}");
            // Such a GMS needs no word of ours, and the gateway then only passes requests on.
            if self.snapshot.passes_credentials() && self.snapshot.home() == Home::Relay {
                return Finding::warning(STEP, format!("{found}, so the `group` commands cannot work"));
            }
            return Finding::failed(STEP, found, FIX);
        };
        match ours.copy.extent {
            Extent::Whole => Finding::ok(STEP, format!("{reader} sees {id} whole")),
            Extent::EmptyList => Finding::failed(
                STEP,
                format!("{reader} sees no member in {id}"),
                format!("name a group that has some; or if this one has, {FIX}"),
            ),
            Extent::OwnEntry => {
                Finding::failed(STEP, format!("{reader} sees only its own entry in {id}"), FIX)
            }
            Extent::NoList => Finding::failed(STEP, format!("{reader} sees {id} without its list"), FIX),
        }
    }

    /// Reads as two made-up users of another provider. The second has the name of a member.
    async fn examine_strangers(
        &self,
        id: &WrittenId,
        document: &str,
        ours: Option<&Current>,
    ) -> Result<Finding, Refusal> {
        const STEP: &str = "strangers";
        let group = ours.map(|ours| &*ours.group);
        let namesake = group.and_then(|group| group.members().find_map(|member| Some(member.sip_parts()?.1)));
        let mut found = None;
        for user in ["xcap-gateway-probe"].into_iter().chain(namesake) {
            let stranger = self.stranger_named(user)?;
            if group.is_some_and(|group| group.has_member(&stranger)) {
                continue;
            }
            let sender = Sender::vouched(stranger.clone(), Role::User, None);
            let response =
                self.get(document, self.credentials(&sender, None), Origin::Gateway(&sender)).await?;
            if response.status() == StatusCode::OK {
                let what = if blank::has_entry(response.body()) { "members of " } else { "" };
                found = Some(format!("it shows {what}{} to {stranger}, who is no member", id.id));
                break;
            }
        }
        let is_guarded = self.snapshot.fronted.as_ref().is_some_and(|settings| settings.guard);
        Ok(match found {
            None => Finding::ok(STEP, format!("it does not show {} to a user who is no member", id.id)),
            Some(found) if is_guarded => {
                Finding::ok(STEP, format!("{found}; upstream.guard keeps partners' users out"))
            }
            Some(found) => Finding::failed(
                STEP,
                found,
                "set guard = true in [upstream], or every user of a partner can read every group",
            ),
        })
    }

    /// In the domain of a partner if there is one, as the GMS may take only those.
    fn stranger_named(&self, user: &str) -> Result<Identity, Refusal> {
        let patterns = self.snapshot.partners.values().flat_map(|partner| partner.asserts.patterns());
        let example =
            patterns.filter_map(|pattern| pattern.example("probe", 0)).find(|id| id.sip_parts().is_some());
        let host =
            example.as_ref().and_then(|id| id.sip_parts()).map_or("partner.invalid", |(.., host)| host);
        format!("sip:{user}@{host}").parse().map_err(|_| Refusal::Internal)
    }

    async fn ask_as_ourselves(&self, mut call: Call<'_>) -> Outcome {
        let reader = self.ourselves()?;
        call.headers.extend(self.credentials(&reader, None));
        self.call(call, Origin::Gateway(&reader)).await
    }

    async fn examine_gmop(&self, document: &str) -> Result<Finding, Refusal> {
        const STEP: &str = "GMOP";
        let mut call =
            Call { body: gmop::get_excluding_member_list().into(), ..Call::new(Method::POST, document) };
        call.headers.insert(CONTENT_TYPE, HeaderValue::from_static(GmopMediaType::CURRENT.0));
        let response = self.ask_as_ourselves(call).await?;
        if self.is_group_without_list(&response).await? {
            return Ok(Finding::ok(STEP, "it takes get-excluding-memberlist"));
        }
        if lacks_operation(response.status()) {
            self.habits().note(Habit::NoGmop, true);
        }
        let found = format!(
            "it does not take get-excluding-memberlist ({}); the gateway reads the group and leaves the list out",
            response.status()
        );
        Ok(if self.snapshot.home() == Home::Relay {
            Finding::warning(
                STEP,
                format!("{found}. For temporary groups, add [store] and set upstream.holds_groups"),
            )
        } else {
            Finding::ok(STEP, found)
        })
    }

    async fn is_group_without_list(&self, response: &Response<Bytes>) -> Result<bool, Refusal> {
        if response.status() != StatusCode::OK {
            return Ok(false);
        }
        Ok(self
            .copy_in(response, None, Group::foreign)
            .await?
            .is_ok_and(|copy| copy.extent == Extent::NoList))
    }

    async fn examine_node_reads(&self, document: &str) -> Result<Finding, Refusal> {
        const STEP: &str = "node reads";
        let target = format!("{document}/~~/group/list-service/@uri");
        let response = self.ask_as_ourselves(Call::new(Method::GET, &target)).await?;
        let mut quoted = response.clone();
        quote_attribute(&mut quoted);
        Ok(if response.status() != StatusCode::OK {
            Finding::warning(
                STEP,
                format!(
                    "it answers {} for an attribute, so phones must read whole groups",
                    describe(&response)
                ),
            )
        } else if ignores_selector(&response) {
            Finding::ok(STEP, "it gives the whole group for any part of it; the gateway picks the part out")
        } else if quoted.body() != response.body() {
            Finding::ok(STEP, "it gives attributes without quotes; the gateway adds them")
        } else {
            Finding::ok(STEP, "it serves elements and attributes")
        })
    }

    fn examine_tags(&self, tag: &Tag) -> Finding {
        const MADE_UP: &str = "the gateway gives strong ones, made from each document";
        let found = match tag {
            Tag::Absent => format!("it gives none; {MADE_UP}"),
            _ if self.habits().has(Habit::WeakTags) => format!("it gives weak ones; {MADE_UP}"),
            _ => format!("this one is strong; if it ever gives a weak one, {MADE_UP}"),
        };
        Finding::ok("ETags", found)
    }

    async fn examine_conditions(&self, document: &str) -> Result<Finding, Refusal> {
        const STEP: &str = "conditions";
        Ok(if self.heeds_conditions_of_reads(document).await? {
            Finding::ok(STEP, "it heeds If-Match in a read")
        } else {
            Finding::ok(STEP, "it ignores If-Match in a read, and so may in a write")
        })
    }

    /// The habits that only a write can show. A running gateway knows those that its writes have shown.
    pub fn habits_in_writing(&self) -> Vec<Finding> {
        let told = |step, habit, plain: &str, departure: &str, remedy: &str| {
            let found = match self.habits().finding(habit) {
                Some(false) => plain.to_owned(),
                Some(true) => format!("it {departure}; {remedy}"),
                None => format!("no read can tell whether it {departure}; if it does, {remedy}"),
            };
            Finding::ok(step, found)
        };
        vec![
            told(
                "node writes",
                Habit::NoNodeWrites,
                "it takes them",
                "takes only whole documents",
                "the gateway reads, edits and puts the group as the sender",
            ),
            told(
                "lost updates",
                Habit::IgnoresConditions,
                "it heeds If-Match in a write",
                "ignores If-Match in a write",
                "the gateway checks that itself, and writes through the gateway take turns",
            ),
            told(
                "writes by ID",
                Habit::NoWritesById,
                "it takes them",
                "takes writes only in the users tree",
                "the gateway looks for the group's address there",
            ),
            Finding::ok(
                "settings",
                "no read can tell whether it drops some; each command reads back what it changed",
            ),
        ]
    }
}
