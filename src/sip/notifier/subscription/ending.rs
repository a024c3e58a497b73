//! How a subscription ends. The subscriber is told if it can be, and every loss is logged and counted.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Subscription;
use crate::group::rights::Role;
use crate::sip::notifier::sources::Sources;
use crate::xcap::refusal::Refusal;

/// A client is asked to wait this long for us to restart, since it may try only once.
const RESTART_SECONDS: usize = 15;
/// So many subscribers a second are asked to come back.
const RETURNS_A_SECOND: usize = 500;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Unsubscribed,
    Expired,
    /// Its token has expired, or is no longer trusted.
    Token,
    /// We no longer allow it.
    Rejected,
    /// The subscriber has answered a NOTIFY with a status that ends it.
    Refused,
    Unanswered,
    Undeliverable,
    Shutdown,
}

const LABELS: [&str; 8] =
    ["unsubscribed", "expired", "token", "rejected", "refused", "unanswered", "undeliverable", "shutdown"];

pub struct Ending {
    reason: Reason,
    cause: Option<String>,
}

/// How many subscriptions have ended for each reason.
#[derive(Default)]
pub struct Endings([AtomicU64; LABELS.len()]);

impl Ending {
    pub fn new(reason: Reason, cause: impl Display) -> Self {
        Self { reason, cause: Some(cause.to_string()) }
    }
}

impl From<Reason> for Ending {
    fn from(reason: Reason) -> Self {
        Self { reason, cause: None }
    }
}

impl From<Refusal> for Ending {
    fn from(refusal: Refusal) -> Self {
        Self::new(
            if matches!(refusal, Refusal::InvalidToken(_)) { Reason::Token } else { Reason::Rejected },
            refusal,
        )
    }
}

impl Endings {
    pub fn by_reason(&self) -> BTreeMap<&'static str, u64> {
        LABELS.into_iter().zip(self.0.iter().map(|count| count.load(Relaxed))).collect()
    }
}

impl Subscription {
    /// Ends a subscription whose subscriber cannot be reached, but remembers its dialog until it
    /// would have expired. A phone that comes back then has it again with a refresh, and some never
    /// subscribe anew.
    pub(super) fn lie_dormant(&mut self, ending: Ending) -> Result<(), Ending> {
        let snapshot = self.notifier.live.snapshot();
        let is_user = snapshot.trust.role_of(&self.subscriber) == Role::User;
        if !self.registration.lie_dormant(&self.subscriber, is_user, &snapshot.limits) {
            return Err(ending);
        }
        self.record(&ending);
        self.sources = Sources::default();
        Ok(())
    }

    fn record(&self, Ending { reason, cause }: &Ending) {
        let (user, to, label) = (self.subscriber.as_str(), self.dialog.hop(), LABELS.get(*reason as usize));
        self.notifier.endings.0.get(*reason as usize).inspect(|count| _ = count.fetch_add(1, Relaxed));
        match reason {
            Reason::Unsubscribed | Reason::Shutdown => {
                tracing::debug!(user, %to, reason = label, "a subscription has ended");
            }
            Reason::Expired => tracing::info!(user, %to, reason = label, "a subscription has ended"),
            _ => tracing::warn!(user, %to, reason = label, cause, "a subscription is lost"),
        }
    }

    pub(super) async fn end(mut self: Box<Self>, ending: Ending) {
        if (ending.reason == Reason::Shutdown && self.is_kept()) || !self.is_still_ours().await {
            return self.let_go();
        }
        self.unkeep().await;
        if self.registration.is_dormant() {
            return self.registration.leave();
        }
        self.record(&ending);
        let actor = self.authenticate().ok();
        let is_partner = actor.as_ref().is_some_and(|actor| actor.sender.partner().is_some());
        let state = match ending.reason {
            Reason::Refused | Reason::Unanswered => return self.registration.leave(),
            Reason::Unsubscribed | Reason::Expired => "timeout".into(),
            Reason::Token => "deactivated".into(),
            Reason::Rejected => "rejected".into(),
            Reason::Undeliverable | Reason::Shutdown => {
                format!("probation;retry-after={}", self.absence(is_partner))
            }
        };
        let reader =
            actor.as_ref().filter(|_| matches!(ending.reason, Reason::Unsubscribed | Reason::Expired));
        let has_state = match reader {
            Some(actor) => self.resolve(actor).await.is_ok(),
            None => false,
        };
        self.sources = Sources::default();
        self.registration.leave();
        if self.delivery.finish().await {
            let last = reader
                .filter(|_| has_state)
                .map(|actor| self.delivery.compose(self.list.package(), actor, &self.resolved.states));
            let body = last
                .filter(|last| !last.is_empty || ending.reason == Reason::Unsubscribed)
                .map(|last| last.xml);
            let state = format!("terminated;reason={state}");
            let has_body = body.is_some();
            if self
                .send(state.clone(), body.unwrap_or_default(), actor.as_ref())
                .await
                .is_err_and(|cause| has_body && cause.is_about_size())
            {
                let _ = self.send(state, String::new(), actor.as_ref()).await;
            }
        }
    }

    /// How many seconds a subscriber is asked to stay away. A partner's GMS tries until it gets through.
    fn absence(&self, is_partner: bool) -> usize {
        let (least, spread) = if is_partner { (1, 3) } else { (RESTART_SECONDS, RESTART_SECONDS) };
        least + fastrand::usize(..=spread.max(self.notifier.registry.crowd() / RETURNS_A_SECOND))
    }
}
