//! Sending a write to the fronted GMS: held to the version that it was judged on, and to an address at
//! which the GMS takes it.

use bytes::Bytes;
use http::header::{CONTENT_LOCATION, IF_MATCH, LOCATION};
use http::{HeaderValue, Response, StatusCode};

use super::copy::{GroupCopy, Tag};
use super::fetch::has_single_use_credentials;
use super::sight::Reader;
use super::write::Write;
use super::{Fronted, Origin, audit};
use crate::gms::Request;
use crate::group::{Address, Group, GroupId, HomePath, Identity, Resource};
use crate::upstream::{Call, Habit};
use crate::xcap::listing::DIRECTORY;
use crate::xcap::refusal::{Outcome, Refusal};
use crate::xcap::{XcapUri, uri, xml};

/// The ETag of no version of any document.
const NO_VERSION: HeaderValue = HeaderValue::from_static("\"xcap-gateway-no-such-version\"");
/// How many addresses in the users tree are tried for one write.
const MOST_ADDRESSES: usize = 32;

/// What the GMS is to hold a write to.
#[derive(Clone, Copy)]
pub(super) struct Hold<'a> {
    /// `None` leaves `If-Match` as the client sent it.
    pub version: Option<&'a GroupCopy>,
    /// Whether to find out if the GMS heeds conditions. Only for a write whose own have been checked.
    pub tests_gms: bool,
}

impl Hold<'_> {
    pub const AS_IT_CAME: Self = Self { version: None, tests_gms: false };
}

impl Write<'_> {
    pub(super) async fn send(&mut self, mut call: Call<'_>, hold: Hold<'_>) -> Outcome {
        if !self.lock.is_taken() {
            self.lock.take(&self.fronted, &self.request, self.request.uri.document()).await?;
        }
        if let Some(copy) = hold.version {
            call.headers.remove(IF_MATCH);
            call.headers.extend(copy.tag.as_sent().map(|tag| (IF_MATCH, tag.clone())));
        }
        let habits = self.fronted.habits();
        let is_untested = habits.finding(Habit::IgnoresConditions).is_none() && !habits.has(Habit::WeakTags);
        if hold.tests_gms && is_untested {
            // No read can tell, but this does no harm: a GMS that ignores it makes the write that is wanted.
            let mut doomed = call.clone();
            doomed.headers.insert(IF_MATCH, NO_VERSION);
            let answer = self.send_to_address(doomed).await?;
            if answer.status().is_success() {
                habits.note(Habit::IgnoresConditions, true);
            }
            if answer.status() != StatusCode::PRECONDITION_FAILED {
                return Ok(answer);
            }
        }
        let answer = self.send_to_address(call.clone()).await?;
        match hold.version {
            Some(copy) if copy.tag.is_weak() && answer.status() == StatusCode::PRECONDITION_FAILED => {
                Box::pin(self.send_if_unchanged(call, copy, answer)).await
            }
            _ => Ok(answer),
        }
    }

    /// A strict server refuses every weak ETag. The best that is left is to look just before writing.
    async fn send_if_unchanged(
        &mut self,
        mut call: Call<'_>,
        copy: &GroupCopy,
        refusal: Response<Bytes>,
    ) -> Outcome {
        let request = self.request.clone();
        if has_single_use_credentials(&request) {
            return Ok(refusal);
        }
        let is_senders = copy.reader.as_ref() == request.identity();
        let reader = if is_senders { Reader::SenderOf(&request) } else { Reader::Ourselves };
        let document = self.fronted.directory().selector_as_written(copy.group.written_id());
        let now = self.fronted.get_as(reader, &document).await?;
        if now.status() != StatusCode::OK || *now.body() != copy.body {
            return Ok(refusal);
        }
        call.headers.remove(IF_MATCH);
        if let Tag::Strong(tag) = Tag::of(now.headers()) {
            call.headers.insert(IF_MATCH, tag);
        }
        self.send_to_address(call).await
    }

    /// Sends it where it is addressed, and if that is by ID and the GMS takes none there, to the users tree.
    async fn send_to_address(&mut self, call: Call<'_>) -> Outcome {
        let request = self.request.clone();
        let answer = self.send_once(call.clone()).await?;
        let status = answer.status();
        let Some(Address::Id(id)) = &request.address else { return Ok(answer) };
        if status.is_success() {
            self.fronted.habits().note(Habit::NoWritesById, false);
        }
        let is_elsewhere = status.is_redirection() || matches!(status.as_u16(), 405 | 501);
        if !is_elsewhere || has_single_use_credentials(&request) {
            return Ok(answer);
        }
        let Some(home) = Box::pin(self.fronted.find_home(&request, id, &answer)).await? else {
            return Ok(answer);
        };
        let node = request.uri.as_str().strip_prefix(request.uri.document()).unwrap_or_default();
        let answer = self.send_once(Call { target: &(home + node), ..call }).await?;
        if answer.status().is_success() {
            self.fronted.habits().note(Habit::NoWritesById, true);
        }
        Ok(answer)
    }

    async fn send_once(&mut self, call: Call<'_>) -> Outcome {
        self.lock.begin_sending()?;
        let is_held = call.headers.contains_key(IF_MATCH);
        let answer = self.fronted.send(call, self.request.sender.as_ref()).await;
        let may_land_late = match &answer {
            Ok(answer) => answer.status() == StatusCode::GATEWAY_TIMEOUT,
            Err(refusal) => *refusal == Refusal::GatewayTimeout,
        };
        if may_land_late && !self.fronted.habits().lacks(Habit::IgnoresConditions) {
            self.lock.keep_for(self.fronted.snapshot.limits.link.timeout);
        }
        let answer = answer?;
        if is_held && answer.status() == StatusCode::PRECONDITION_FAILED {
            self.fronted.habits().note(Habit::IgnoresConditions, false);
        }
        audit(&self.request, &answer).await;
        Ok(answer)
    }
}

impl Fronted<'_> {
    /// Whether the GMS heeds `If-Match`, as far as its writes have shown, or else as far as a read shows.
    pub(super) async fn heeds_conditions(&self, request: &Request) -> Result<bool, Refusal> {
        match self.habits().finding(Habit::IgnoresConditions) {
            Some(ignores) => Ok(!ignores),
            None => self.heeds_conditions_of_reads(&self.document(request)?).await,
        }
    }

    pub(super) async fn heeds_conditions_of_reads(&self, document: &str) -> Result<bool, Refusal> {
        let reader = self.ourselves()?;
        let mut headers = self.credentials(&reader, None);
        headers.insert(IF_MATCH, NO_VERSION);
        let answer = self.get(document, headers, Origin::Gateway(&reader)).await?;
        Ok(answer.status() == StatusCode::PRECONDITION_FAILED)
    }

    /// The address in the users tree at which the sender of a request can read the group that has an ID.
    async fn find_home(
        &self,
        request: &Request,
        id: &GroupId,
        refusal: &Response<Bytes>,
    ) -> Result<Option<String>, Refusal> {
        let by_id = self.get_as_sender(request, &self.document(request)?).await?;
        if by_id.status() != StatusCode::OK {
            return Ok(None);
        }
        let Ok(copy) = self.copy_in(&by_id, None, Group::foreign).await? else { return Ok(None) };
        let mut addresses: Vec<String> =
            [self.home_in(refusal, &LOCATION), self.home_in(&by_id, &CONTENT_LOCATION)]
                .into_iter()
                .flatten()
                .collect();
        if addresses.is_empty() {
            let owners = request.identity().into_iter().chain(copy.group.members());
            let mut guesses = owners.map(|owner| usual_addresses(owner, &copy.group));
            addresses.extend(guesses.next().into_iter().flatten());
            addresses.extend(self.listed_addresses(request).await);
            addresses.extend(guesses.take(MOST_ADDRESSES).flatten());
        }
        for address in addresses.into_iter().take(MOST_ADDRESSES) {
            let response = self.get_as_sender(request, &address).await?;
            if self.id_in(&response).await.as_ref() == Some(id) {
                return Ok(Some(address));
            }
        }
        Ok(None)
    }

    /// The groups in the directory of the sender of a request, if the GMS has one.
    async fn listed_addresses(&self, request: &Request) -> Vec<String> {
        let Some(user) = request.identity() else { return Vec::new() };
        let directory = format!("{}/users/{}/directory.xml", DIRECTORY.auid, uri::encode(user.as_str()));
        let Ok(mut response) = self.get_as_sender(request, &directory).await else { return Vec::new() };
        self.relocate_body(&mut response);
        let text = String::from_utf8_lossy(response.body());
        let Ok(document) = xml::parse(&text, self.snapshot.limits.xml) else { return Vec::new() };
        let below_root = |entry| self.snapshot.provider.xcap_root.strip_from(xml::attribute(entry, "uri")?);
        let is_group = |address: &&str| {
            XcapUri::parse(address)
                .is_ok_and(|uri| matches!(Resource::of(&uri), Resource::Group(Address::Home(_))))
        };
        document.descendants().filter_map(below_root).filter(is_group).map(Into::into).collect()
    }
}

/// Where a group is likely to be if `owner` owns it: under its ID, or under the name that a command gives it.
fn usual_addresses(owner: &Identity, group: &Group) -> Vec<String> {
    let under = |name: &str| HomePath { owner: owner.clone(), name: name.into() };
    let mut paths = vec![under(group.written_id().as_written())];
    if let Some(plainest) = HomePath::candidates(owner, group.id()).next() {
        paths.push(under(&plainest.name));
        paths.push(under(plainest.name.trim_end_matches(".xml")));
    }
    paths.iter().map(HomePath::selector).collect()
}
