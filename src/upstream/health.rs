//! What is known of one server's health. Everything that asks, or learns something, comes here.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Instant;

use arc_swap::{ArcSwap, Guard};
use bytes::Bytes;
use http::{Response, StatusCode};
use parking_lot::Mutex;

use super::{Cause, Failure};
use crate::bounds::throttle::Throttle;
use crate::format::clock::Timestamp;
use crate::tls::Flaw;
use crate::xcap::refusal::Refusal;

/// After so many requests that get what the check gets, the check is believed again.
const ALIKE: u8 = 3;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum State {
    /// It has been neither called nor checked.
    #[default]
    Unknown,
    Up,
    Down,
    /// It answers, but does not accept us.
    Refusing,
}

#[derive(Debug, Clone, Default)]
pub struct Health {
    pub state: State,
    pub since: Option<Timestamp>,
    /// Why it is not up, or else why it last was not.
    pub last_error: Option<String>,
    pub certificate_expiry: Option<Timestamp>,
    /// When it last began to refuse our certificate.
    pub last_refused: Option<Instant>,
    ground: Ground,
}

/// What a state rests on.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
enum Ground {
    #[default]
    Answer,
    Silence,
    RefusedCertificate,
    /// An answer to a check that may be only this server's way with a made-up request.
    Doubt(StatusCode, Bytes),
    /// It has since served a request, so that status means nothing here, unless requests keep getting it.
    DoubtDispelled(StatusCode),
}

/// The order in which roots are tried.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    Good,
    Doubted,
    Failed,
}

pub struct Monitor {
    link: String,
    url: String,
    health: ArcSwap<Health>,
    changing: Mutex<()>,
    /// How many requests since the last that was served got the status of a dispelled doubt.
    alike: AtomicU8,
    /// A server that flaps under load must not flood the log.
    log: Throttle,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Unknown => "unknown",
            Self::Up => "up",
            Self::Down => "down",
            Self::Refusing => "refusing",
        }
    }
}

impl Health {
    pub(super) fn rank(&self) -> Rank {
        match self.state {
            State::Unknown | State::Up => Rank::Good,
            _ if matches!(self.ground, Ground::Doubt(..)) => Rank::Doubted,
            _ => Rank::Failed,
        }
    }

    pub(super) fn is_refused_with(&self, response: &Response<Bytes>) -> bool {
        let Ground::Doubt(status, body) = &self.ground else { return false };
        *status == response.status() && body == response.body() && !body.is_empty()
    }

    /// Whether a request would probably get no answer at all.
    pub fn is_silent(&self) -> bool {
        self.ground == Ground::Silence
    }
}

/// Whether an answer says that the server, or the one behind it, is out of service.
pub fn is_outage(response: &Response<Bytes>) -> bool {
    matches!(response.status().as_u16(), 502..=504) && Refusal::in_response(response).is_none()
}

impl Monitor {
    pub fn new(link: &str, url: String) -> Self {
        Self {
            link: link.into(),
            url,
            health: ArcSwap::default(),
            changing: Mutex::new(()),
            alike: AtomicU8::new(0),
            log: Throttle::new(10),
        }
    }

    pub fn now(&self) -> Guard<Arc<Health>> {
        self.health.load()
    }

    /// The failure that an answer is, if it is a refusal of our certificate. A proxy that checks certificates
    /// after the handshake gives every request the same 400 as it gave the check.
    pub(super) fn refusal_in(&self, response: &Response<Bytes>, is_tls: bool) -> Option<Failure> {
        let status = response.status().as_u16();
        let is_refusal = match status {
            400 => is_tls && self.now().is_refused_with(response),
            403 => Refusal::in_response(response) == Some(Refusal::UnknownPeer),
            495 | 496 => true,
            _ => false,
        };
        let cause = || Cause::Refused(format!("it answers {status} to a client that it does not know"));
        is_refusal.then(|| Failure { cause: cause(), sent: status == 400 })
    }

    /// Takes in the answer to a request.
    pub(super) fn note_answer(&self, response: &Response<Bytes>) {
        let (health, status) = (self.now(), response.status());
        match health.ground {
            _ if is_outage(response) => {
                self.note(State::Down, Ground::Answer, Some(format!("it answers {status}")));
            }
            Ground::DoubtDispelled(_) if status.is_success() => self.alike.store(0, Ordering::Relaxed),
            Ground::DoubtDispelled(doubted) if status == doubted => {
                // The next check then brings the doubt back.
                if self.alike.fetch_add(1, Ordering::Relaxed) + 1 >= ALIKE {
                    self.alike.store(0, Ordering::Relaxed);
                    self.note_up();
                }
            }
            _ if health.state == State::Up => {}
            Ground::Doubt(doubted, _) if status.is_success() => {
                self.note(State::Up, Ground::DoubtDispelled(doubted), None);
            }
            Ground::Doubt(..) => {}
            _ => self.note_up(),
        }
    }

    /// Takes in the answer to a check, and the state that it suggests.
    pub(super) fn note_check(&self, response: &Response<Bytes>, suggested: State) {
        let status = response.status();
        let cause = || match Refusal::in_response(response) {
            Some(refusal) => Some(format!("it answers {status}: {refusal}")),
            None => Some(format!("it answers {status}")),
        };
        if is_outage(response) {
            self.note(State::Down, Ground::Answer, cause());
        } else if suggested == State::Up {
            self.note_up();
        } else if self.now().ground != Ground::DoubtDispelled(status) {
            self.note(suggested, Ground::Doubt(status, response.body().clone()), cause());
        }
    }

    /// Takes in a failure, and says whether it is the server's and not just this request's.
    pub(super) fn note_failure(&self, cause: &Cause) -> bool {
        if let Cause::Tls(error) = cause
            && let Some(Flaw::Expired(expiry)) = Flaw::in_error(error)
        {
            self.note_certificate(Some(*expiry));
        }
        match cause {
            Cause::Refused(_) => {
                // A refusal that only the check's answer shows must stay recognisable.
                let doubt =
                    Some(self.now().ground.clone()).filter(|ground| matches!(ground, Ground::Doubt(..)));
                self.note(
                    State::Refusing,
                    doubt.unwrap_or(Ground::RefusedCertificate),
                    Some(cause.to_string()),
                );
            }
            Cause::Broken(_) => self.note(State::Down, Ground::Answer, Some(cause.to_string())),
            Cause::Connect(_) | Cause::Tls(_) | Cause::Timeout => {
                self.note_down(cause.to_string());
            }
            Cause::Closed(_) | Cause::TooLarge | Cause::Busy | Cause::BadTarget => return false,
        }
        true
    }

    pub fn note_up(&self) {
        self.note(State::Up, Ground::Answer, None);
    }

    pub fn note_down(&self, cause: String) {
        self.note(State::Down, Ground::Silence, Some(cause));
    }

    pub fn note_certificate(&self, certificate_expiry: Option<Timestamp>) {
        if self.now().certificate_expiry != certificate_expiry {
            let _changing = self.changing.lock();
            self.health.store(Health { certificate_expiry, ..Health::clone(&self.now()) }.into());
        }
    }

    fn note(&self, state: State, ground: Ground, cause: Option<String>) {
        let (_changing, old) = (self.changing.lock(), self.health.load_full());
        let since = if old.state == state { old.since } else { Some(Timestamp::now()) };
        let last_error = cause.or_else(|| old.last_error.clone());
        let is_refusal = ground != old.ground
            && matches!(ground, Ground::RefusedCertificate | Ground::Doubt(StatusCode::BAD_REQUEST, _));
        let last_refused = is_refusal.then(Instant::now).or(old.last_refused);
        self.health.store(
            Health { state, since, last_error: last_error.clone(), last_refused, ground, ..*old }.into(),
        );
        let is_news = old.state != state && (old.state, state) != (State::Unknown, State::Up);
        if is_news && self.log.allows((since.map(|since| since.0), state.name())) {
            let (link, root) = (&self.link, tracing::field::display(&self.url));
            match state {
                State::Down => tracing::warn!(link, root, state = "down", cause = last_error, "unreachable"),
                State::Refusing => {
                    tracing::warn!(link, root, state = "refusing", cause = last_error, "refusing us");
                }
                _ => tracing::info!(link, root, state = "up", "reachable again"),
            }
        }
    }
}
