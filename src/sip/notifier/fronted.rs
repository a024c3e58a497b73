//! Following a group of the fronted GMS for one subscriber.
//!
//! The GMS judges its own readers. So after each change we make the GET that the subscriber would
//! make, and a notification has nothing that is not in the answer.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use http::{Response, StatusCode};
use tokio::sync::watch;
use tokio::time::sleep_until;
use tokio_util::task::AbortOnDropHandle;

use super::Notifier;
use super::entry::{Entry, Target};
use super::registry::Mailbox;
use super::sources::Client;
use crate::gms::Actor;
use crate::gms::holder::fronted::Watching;
use crate::group::{Address, Group, GroupId, WrittenId};
use crate::identity::Sender;
use crate::offload::offload;
use crate::refusal::Refusal;
use crate::sip::retry::Retries;
use crate::throttle::Throttle;
use crate::xcap::diff::{State, States};
use crate::xcap::{ETag, XcapUri};

/// What the GMS last showed to the subscriber.
#[derive(Default)]
pub enum Reading {
    #[default]
    Asking,
    Failed,
    Known(States),
    Denied(Refusal),
}

/// It follows one document, for all entries that name it or a node of it, until it is dropped.
pub struct Follower {
    pub reading: watch::Receiver<Reading>,
    entries: Arc<[Arc<Entry>]>,
    subscriber: watch::Sender<Subscriber>,
    _task: AbortOnDropHandle<()>,
}

/// Whom the GMS is asked to judge.
#[derive(Clone)]
struct Subscriber {
    sender: Sender,
    is_by_token: bool,
    bearer: Option<Arc<str>>,
    calling_group: Option<GroupId>,
}

impl Subscriber {
    fn of(Client { actor, credentials, .. }: Client<'_>) -> Self {
        Self {
            sender: actor.sender.clone(),
            is_by_token: credentials.is_by_token(),
            bearer: credentials.bearer(),
            calling_group: credentials.calling_group(actor).cloned(),
        }
    }
}

struct Reader {
    notifier: Arc<Notifier>,
    subscriber: watch::Receiver<Subscriber>,
    uri: XcapUri,
    address: Address,
    entries: Arc<[Arc<Entry>]>,
}

impl Follower {
    pub fn start(client: Client<'_>, uri: XcapUri, address: Address, entries: Vec<Arc<Entry>>) -> Self {
        let Client { notifier, actor, mailbox, .. } = client;
        let document = notifier.gms.fronted(&actor.snapshot).spell(&uri, matches!(address, Address::Id(_)));
        let watching = notifier.gms.watch(&notifier.live, &address, &document);
        let (subscriber, entries) = (watch::Sender::new(Subscriber::of(client)), Arc::<[_]>::from(entries));
        let reader = Reader {
            notifier: notifier.clone(),
            subscriber: subscriber.subscribe(),
            uri,
            address,
            entries: entries.clone(),
        };
        let (reporter, reading) = watch::channel(Reading::Asking);
        let task = tokio::spawn(reader.run(watching, reporter, mailbox.clone()));
        Self { reading, entries, subscriber, _task: AbortOnDropHandle::new(task) }
    }

    pub fn is_for(&self, entries: &[Arc<Entry>]) -> bool {
        self.entries.iter().map(|entry| &entry.sel).eq(entries.iter().map(|entry| &entry.sel))
    }

    pub fn read_again(&self, client: Client<'_>) {
        self.subscriber.send_replace(Subscriber::of(client));
    }
}

/// Posts to a subscriber whenever a fronted group changes, whose members may read a temporary group.
pub fn follow_constituent(client: Client<'_>, id: &WrittenId) -> AbortOnDropHandle<()> {
    let Client { notifier, actor, mailbox, .. } = client;
    let document = notifier.gms.fronted(&actor.snapshot).directory().selector_as_written(id);
    let (mut watching, mailbox) =
        (notifier.gms.watch(&notifier.live, &Address::Id(id.id.clone()), &document), mailbox.clone());
    AbortOnDropHandle::new(tokio::spawn(async move {
        loop {
            watching.changed().await;
            mailbox.post(|mail| mail.has_news = true);
        }
    }))
}

impl Reader {
    async fn run(mut self, mut watching: Watching, reporter: watch::Sender<Reading>, mailbox: Arc<Mailbox>) {
        static THROTTLE: Throttle = Throttle::new(3);
        let mut retries = Retries::default();
        loop {
            let mut retry_at = None;
            match Box::pin(self.read()).await {
                Ok(reading) => {
                    watching
                        .offer_reader(&self.subscriber.borrow().sender, matches!(reading, Reading::Known(_)));
                    reporter.send_replace(reading);
                    mailbox.post(|mail| mail.has_news = true);
                    retries = Retries::default();
                }
                Err(cause) => {
                    if THROTTLE.allows(&cause) {
                        tracing::warn!(
                            cause,
                            "a group of the fronted server cannot be read for its subscribers; trying again"
                        );
                    }
                    if matches!(*reporter.borrow(), Reading::Asking) {
                        reporter.send_replace(Reading::Failed);
                    }
                    retry_at = Some(retries.after_failure(None));
                }
            }
            tokio::select! {
                () = watching.changed() => {}
                Ok(()) = self.subscriber.changed() => {}
                Some(()) = OptionFuture::from(retry_at.map(sleep_until)) => {}
            }
        }
    }

    async fn read(&self) -> Result<Reading, String> {
        let _turn = self.notifier.fronted_readers.acquire().await;
        let Subscriber { sender, is_by_token, bearer, calling_group } = self.subscriber.borrow().clone();
        let actor = Actor { snapshot: self.notifier.live.snapshot(), sender };
        let checks_tokens = actor.snapshot.passes_credentials();
        let token = bearer.as_deref().filter(|_| checks_tokens);
        let outcome =
            self.notifier.gms.get_fronted(actor, self.uri.clone(), self.address.clone(), token).await;
        match (outcome.as_ref().map_or_else(Refusal::status, Response::status), outcome) {
            (StatusCode::OK, Ok(response)) => {
                self.states(response, calling_group).await.map_err(|cause| cause.to_string())
            }
            (StatusCode::NOT_FOUND | StatusCode::GONE, _) => Ok(Reading::Known(States::new())),
            (StatusCode::UNAUTHORIZED, _) if checks_tokens && is_by_token => {
                Ok(Reading::Denied(Refusal::InvalidToken("the fronted server wants a token that it accepts")))
            }
            (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, _) => {
                Ok(Reading::Denied(Refusal::forbidden("the sender may not read this group")))
            }
            (status, Ok(_)) => Err(format!("it answered {status}")),
            (_, Err(cause)) => Err(cause.to_string()),
        }
    }

    async fn states(
        &self,
        response: Response<Bytes>,
        calling_group: Option<GroupId>,
    ) -> Result<Reading, Refusal> {
        let (entries, limits) = (self.entries.clone(), self.notifier.live.snapshot().limits.xml);
        offload(response.body().len(), move || {
            let text = || crate::text::decode_xml(response.body()).ok();
            let is_made_of = |id: &GroupId| {
                let group = text().and_then(|text| Group::foreign(text, limits).ok());
                group.is_some_and(|group| group.regrouping().constituents().contains(id))
            };
            if !calling_group.iter().all(is_made_of) {
                return Reading::Denied(super::resolve::NOT_A_CONSTITUENT);
            }
            let state = |entry: &Entry| match &entry.target {
                Target::Group(_, Some(selector)) => State::of_node(&text()?, selector, limits),
                _ => Some(State::Document { etag: etag_of(&response), steps: Vec::new() }),
            };
            Reading::Known(
                entries.iter().filter_map(|entry| Some((entry.sel.clone(), state(entry)?))).collect(),
            )
        })
        .await
    }
}

/// Where the GMS gives no strong ETag, one is made up that changes with the document.
fn etag_of(response: &Response<Bytes>) -> ETag {
    ETag::of(response.headers()).unwrap_or_else(|| ETag::of_content(response.body()))
}
