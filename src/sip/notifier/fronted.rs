//! Following a group of the fronted GMS for one subscriber.
//!
//! The GMS judges its own readers. So after each change we make the GET that the subscriber would
//! make, and a notification has nothing that is not in the answer.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use http::{Response, StatusCode};
use tokio::time::sleep_until;
use tokio_util::task::AbortOnDropHandle;

use super::Notifier;
use super::entry::{Entry, Target};
use super::follower::{Brief, Follower, Reading, Subscriber};
use super::registry::{Mail, Mailbox};
use super::sources::Client;
use crate::bounds::offload::offload;
use crate::bounds::throttle::Throttle;
use crate::config::Snapshot;
use crate::gms::holder::fronted::{self, Watching};
use crate::gms::{self, Actor};
use crate::group::{Address, Group, GroupId, WrittenId};
use crate::sip::retry::Retries;
use crate::xcap::diff::{State, States};
use crate::xcap::refusal::{Outcome, Refusal};
use crate::xcap::{ETag, XcapUri};

struct Reader {
    notifier: Arc<Notifier>,
    uri: XcapUri,
    address: Address,
}

/// Follows one document, for all entries that name it or a node of it.
pub fn follow(client: Client<'_>, uri: XcapUri, address: Address, entries: Vec<Arc<Entry>>) -> Follower {
    let Client { notifier, actor, .. } = client;
    let document = notifier.gms.fronted(&actor.snapshot).spell(&uri, matches!(address, Address::Id(_)));
    let watching = fronted::watch(&notifier.gms, &notifier.live, &address, &document);
    let reader = Reader { notifier: notifier.clone(), uri, address };
    Follower::start(client, entries, |brief| reader.run(watching, brief))
}

/// Posts to a mailbox whenever a group changes, if the fronted GMS has it.
pub fn watch(
    notifier: &Notifier,
    snapshot: &Snapshot,
    id: &WrittenId,
    mailbox: &Arc<Mailbox>,
) -> Option<AbortOnDropHandle<()>> {
    let address = Address::Id(id.id.clone());
    if !snapshot.plan_for(&address).is_upstream() {
        return None;
    }
    // We read it under either spelling, and so polls must try both.
    let spellings = notifier.gms.fronted(snapshot).directory().spellings(id);
    let [mut watching, other] =
        spellings.map(|document| fronted::watch(&notifier.gms, &notifier.live, &address, &document));
    let mailbox = mailbox.clone();
    Some(AbortOnDropHandle::new(tokio::spawn(async move {
        let _other_spelling = other;
        loop {
            watching.changed().await;
            mailbox.post(Mail::note_change);
        }
    })))
}

impl Reader {
    async fn run(self, mut watching: Watching, mut brief: Brief) {
        let mut retries = Retries::default();
        loop {
            let retry_at = if Box::pin(self.read(&mut watching, &mut brief)).await {
                retries = Retries::default();
                None
            } else {
                Some(retries.after_failure(None))
            };
            tokio::select! {
                () = watching.changed() => {}
                () = brief.asked() => {}
                Some(()) = OptionFuture::from(retry_at.map(sleep_until)) => {}
            }
        }
    }

    /// Reads and reports. Says whether it could.
    async fn read(&self, watching: &mut Watching, brief: &mut Brief) -> bool {
        static THROTTLE: Throttle = Throttle::new(3);
        let turn = self.notifier.fronted_readers.acquire().await;
        let (subscriber, snapshot) = (brief.subscriber(), self.notifier.live.snapshot());
        let checks_tokens = snapshot.passes_credentials();
        let (actor, token) = (
            Actor { snapshot, sender: subscriber.sender.clone() },
            subscriber.bearer.clone().filter(|_| checks_tokens),
        );
        let outcome = gms::get_fronted(
            &self.notifier.gms,
            actor,
            self.uri.clone(),
            self.address.clone(),
            token.as_deref(),
        )
        .await;
        watching.note_reading(&subscriber.sender, token, &outcome);
        let reading = self.reading(outcome, &subscriber, brief, checks_tokens).await;
        drop(turn);
        if let Some(cause) = reading.as_ref().err().filter(|cause| THROTTLE.allows(cause)) {
            tracing::warn!(
                cause,
                "a group of the fronted server cannot be read for its subscribers; trying again"
            );
        }
        let has_read = reading.is_ok();
        brief.report(&subscriber, reading.ok());
        has_read
    }

    async fn reading(
        &self,
        outcome: Outcome,
        subscriber: &Subscriber,
        brief: &Brief,
        checks_tokens: bool,
    ) -> Result<Reading, String> {
        match (outcome.as_ref().map_or_else(Refusal::status, Response::status), outcome) {
            (StatusCode::OK, Ok(response)) => {
                let states = self.states(response, brief.entries.clone(), subscriber.calling_group.clone());
                states.await.map_err(|cause| cause.to_string())
            }
            (StatusCode::NOT_FOUND | StatusCode::GONE, _) => Ok(Ok(States::new())),
            (StatusCode::UNAUTHORIZED, _) if checks_tokens && subscriber.is_by_token => {
                Ok(Err(Refusal::InvalidToken("the fronted server wants a token that it accepts")))
            }
            (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, _) => {
                Ok(Err(Refusal::forbidden("the sender may not read this group")))
            }
            (status, Ok(_)) => Err(format!("it answered {status}")),
            (_, Err(cause)) => Err(cause.to_string()),
        }
    }

    async fn states(
        &self,
        response: Response<Bytes>,
        entries: Arc<[Arc<Entry>]>,
        calling_group: Option<GroupId>,
    ) -> Result<Reading, Refusal> {
        let limits = self.notifier.live.snapshot().limits.xml;
        offload(response.body().len(), move || {
            let text = || crate::format::text::decode_xml(response.body()).ok();
            let is_made_of = |id: &GroupId| {
                let group = text().and_then(|text| Group::foreign(text, limits).ok());
                group.is_some_and(|group| group.regrouping().constituents().contains(id))
            };
            if !calling_group.iter().all(is_made_of) {
                return Err(super::resolve::NOT_A_CONSTITUENT);
            }
            let state = |entry: &Entry| match &entry.target {
                Target::Group(_, Some(selector)) => State::of_node(&text()?, selector, limits),
                _ => Some(State::Document { etag: etag_of(&response), steps: Vec::new() }),
            };
            Ok(entries.iter().filter_map(|entry| Some((entry.sel.clone(), state(entry)?))).collect())
        })
        .await
    }
}

/// Where the GMS gives no strong ETag, one is made up that changes with the document.
fn etag_of(response: &Response<Bytes>) -> ETag {
    ETag::of(response.headers()).unwrap_or_else(|| ETag::of_content(response.body()))
}
