//! Asking partners, side by side and under one deadline, whether a caller is in their constituents.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::ranking::{self, Denial};
use super::{Asker, Calls, Question, moved};
use crate::bounds::quota::{Quota, Share};
use crate::bounds::throttle::Throttle;
use crate::config::{CallSettings, Snapshot};
use crate::group::WrittenId;
use crate::mcptt::info::{self, Info, Parameter};
use crate::mcptt::{ICSI, warning};
use crate::routing::{Owner, Partner};
use crate::sip::assertion::asserted_uri;
use crate::sip::dialog::{Dialog, Routing};
use crate::sip::message::{self, Headers, Method, Reply, Response, mime};

const FEATURES: &str = ";+g.3gpp.mcptt;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";
/// A partner's warning is passed on if it is no longer than this.
const WARNING_BYTES: usize = 512;

#[derive(Default)]
pub struct Lookups {
    outcomes: Mutex<BTreeMap<Arc<str>, BTreeMap<&'static str, u64>>>,
    /// By partner, and by whether a user asks. So neither a silent partner nor a user takes a server's places.
    waiting: Mutex<BTreeMap<(Arc<str>, bool), Quota>>,
}

impl Lookups {
    /// How many questions to each partner have ended in each way.
    pub fn by_partner(&self) -> BTreeMap<Arc<str>, BTreeMap<&'static str, u64>> {
        self.outcomes.lock().clone()
    }

    fn place(&self, partner: &Partner, asker: &Asker, limit: usize) -> Option<Share> {
        self.waiting.lock().entry((partner.name.clone(), asker.is_user())).or_default().take(1, limit)
    }
}

/// The 302 for a caller that a constituent takes.
type Verdict = Result<Reply, Denial>;

impl Calls {
    pub(super) async fn ask_all(
        &self,
        snapshot: &Snapshot,
        settings: &CallSettings,
        (asker, question): (&Asker, &Question),
        constituents: &[WrittenId],
        may_be_ours: bool,
    ) -> Reply {
        let ask = async |id: &WrittenId| match snapshot.routes.owner(&id.id) {
            // An outage of our own is no reason to name our members to an untrusted partner.
            Some(Owner::Partner(partner))
                if !may_be_ours
                    || partner.sees_members
                    || snapshot.may_assert(partner, &question.call.caller) =>
            {
                let _place =
                    self.lookups.place(partner, asker, snapshot.limits.lookups).ok_or(Denial::Unasked)?;
                self.ask(snapshot, settings, partner, id, &question.caller).await
            }
            _ => Err(Denial::Other),
        };
        let (mut asking, mut denials) = (FuturesUnordered::new(), Vec::new());
        for id in constituents {
            asking.push(ask(id));
        }
        while let Some(verdict) = asking.next().await {
            match verdict {
                Ok(redirect) => return redirect,
                Err(denial) => denials.push(denial),
            }
        }
        if may_be_ours { warning::UNREADABLE.into() } else { ranking::refusal(&denials) }
    }

    async fn ask(
        &self,
        snapshot: &Snapshot,
        settings: &CallSettings,
        partner: &Partner,
        id: &WrittenId,
        caller: &str,
    ) -> Verdict {
        static THROTTLE: Throttle = Throttle::new(5);
        let asking =
            timeout(snapshot.limits.lookup_timeout, self.send(snapshot, settings, partner, id, caller));
        let judged = asking.await.map(|response| judge(snapshot, partner, id, &response?));
        let (outcome, verdict) = match judged {
            Ok(Ok(verdict @ Ok(_))) => ("authorised", Ok(verdict)),
            Ok(Ok(verdict)) => ("denied", Ok(verdict)),
            Ok(Err(cause)) => ("failed", Err(cause)),
            Err(_) => ("timeout", Err("no answer came within limits.lookup_timeout".into())),
        };
        *self.lookups.outcomes.lock().entry(partner.name.clone()).or_default().entry(outcome).or_default() +=
            1;
        verdict.unwrap_or_else(|cause| {
            if THROTTLE.allows((&partner.name, &cause)) {
                tracing::warn!(
                    partner = &*partner.name,
                    group = id.id.as_str(),
                    cause,
                    "a partner has not said whether a caller is in its group"
                );
            }
            Err(Denial::Other)
        })
    }

    async fn send(
        &self,
        snapshot: &Snapshot,
        settings: &CallSettings,
        partner: &Partner,
        id: &WrittenId,
        caller: &str,
    ) -> Result<Response, String> {
        let psi = partner.calls_psi.as_ref().ok_or("its file has no calls_psi")?;
        let hop = snapshot.hop_to(partner).ok_or("its file has no sip, and there is no sip.outbound")?;
        let headers = Headers::default()
            .with("Contact", format!("<{}>{FEATURES}", settings.psi))
            .with("P-Asserted-Identity", format!("<{}>", settings.psi))
            .with("P-Asserted-Service", ICSI)
            .with("Accept", info::MEDIA_TYPE)
            .with("Content-Type", info::MEDIA_TYPE);
        let body = info::write([(Parameter::RequestUri, id.as_written()), (Parameter::CallingUser, caller)]);
        let routing = Routing { outbound: None, tls: snapshot.connector_to(partner) };
        let outgoing = Dialog::opening((&settings.psi, &message::token()), psi, hop.clone()).request(
            Method::Options,
            headers,
            body,
            routing,
        );
        Ok(self.transport.send(outgoing).await.map_err(|cause| cause.to_string())?.response)
    }
}

/// What a response says, or else why it says nothing that the change request knows.
fn judge(
    snapshot: &Snapshot,
    partner: &Partner,
    asked: &WrittenId,
    response: &Response,
) -> Result<Verdict, String> {
    let Response { status, headers, body } = response;
    let with = |codes: &[u16]| {
        let mut warnings =
            headers.warnings().filter(|(code, value)| codes.contains(code) && value.0.len() <= WARNING_BYTES);
        warnings.next().map(|(_, value)| value.0.to_owned())
    };
    match status {
        200 if with(&[warning::MAY_CALL.code]).is_some() => {}
        404 if let Some(text) = with(&[warning::NO_DOCUMENT.code]) => {
            return Ok(Err(Denial::NoDocument(text)));
        }
        403 if let Some(text) = with(&[warning::MAY_NOT_JOIN.code, warning::MAY_NOT_CALL.code]) => {
            return Ok(Err(Denial::NotAuthorised(text)));
        }
        _ => {
            let said: String = headers
                .get("Warning")
                .map_or("without a warning", |value| value.0)
                .chars()
                .take(200)
                .collect();
            return Err(format!("it answered {status}, {said}"));
        }
    }
    let server = asserted_uri(headers).filter(|server| snapshot.may_assert(partner, &server.identity));
    let server = server.ok_or("the P-Asserted-Identity of its 200 is absent, or outside its asserts")?;
    let read = || {
        let parts = mime::parts(headers, body)?;
        let stated = |document: &roxmltree::Document<'_>| {
            Ok((
                Info(document).id::<WrittenId>(Parameter::RequestUri)?,
                Info(document).text(Parameter::SessionType),
            ))
        };
        mime::only(&parts, &info::MEDIA_TYPES)?.map(|part| part.read(snapshot.limits.xml, stated)).transpose()
    };
    let (group, session_type) = read().map_err(|refusal: Reply| refusal.reason)?.unwrap_or_default();
    let group = group.as_ref().unwrap_or(asked);
    if !matches!(snapshot.routes.owner(&group.id), Some(Owner::Partner(owner)) if owner.name == partner.name)
    {
        return Err("its 200 names a group that is not its own".into());
    }
    Ok(Ok(moved(&server, group, session_type.as_deref().filter(|name| (1..=64).contains(&name.len())), None)))
}
