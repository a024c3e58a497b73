//! The steps of one PUBLISH, in the order of TS 24.379 7.3.3 and 7.3.4.

use std::sync::Arc;
use std::time::Duration;

use super::Authorisation;
use super::binding::{self, Binding, Proof};
use super::body::{self, Body};
use crate::bounds::throttle::Throttle;
use crate::config::{AuthorisationSettings, Snapshot};
use crate::format::clock::Timestamp;
use crate::gms::{Actor, profile};
use crate::group::Identity;
use crate::identity::Endorsement;
use crate::mcptt::settings::ClientId;
use crate::mcptt::{info, warning};
use crate::sip::assertion::{PreviousHop, asserted_identity};
use crate::sip::message::{self, Reply, Request, mime};
use crate::sip::privacy::{self, Opened};
use crate::sip::transport::Incoming;
use crate::store::{Store, StoreError};
use crate::xcap::refusal::Refusal;

/// RFC 4354 section 5.4.
const DEFAULT_EXPIRES: u32 = 3600;
const ATTEMPTS: usize = 20;
/// A phone is authorised without a known profile rather than kept waiting for longer.
const PROFILE_PATIENCE: Duration = Duration::from_secs(2);

pub struct Publication<'a> {
    role: &'a Authorisation,
    store: &'a Store,
    snapshot: &'a Arc<Snapshot>,
    request: &'a Request,
    impu: Identity,
    /// Its `SIP-If-Match`.
    tag: Option<&'a str>,
    /// Zero logs the client off.
    asked: Duration,
}

/// Whose binding a request is about.
struct Subject {
    token: Endorsement,
    client: ClientId,
    /// The binding that stands in for a token, or that the request names.
    earlier: Option<Binding>,
}

impl<'a> Publication<'a> {
    pub fn of(
        role: &'a Authorisation,
        store: &'a Store,
        Incoming { request, flow, .. }: &'a Incoming,
        snapshot: &'a Arc<Snapshot>,
        settings: &AuthorisationSettings,
    ) -> Result<Self, Reply> {
        let asserted = asserted_identity(&request.headers);
        // 7.3.4 has the client's own address in the Request-URI.
        if !request.is_for(&settings.psi)
            && !asserted.as_ref().is_some_and(|impu| request.uri.parse().as_ref() == Ok(impu))
        {
            return Err(Reply::new(404, "the Request-URI is not authorisation.psi"));
        }
        let asserted = asserted.ok_or(Refusal::UntrustedAssertion("the request has no P-Asserted-Identity"));
        let sender = asserted
            .and_then(|impu| PreviousHop::of(flow.caller(), snapshot).own(impu, snapshot))
            .map_err(not_authorised)?;
        let mut tags = request.headers.values("SIP-If-Match").map(|tag| tag.0);
        let (tag, asked) =
            (tags.next(), Duration::from_secs(request.expires()?.unwrap_or(DEFAULT_EXPIRES).into()));
        if tags.next().is_some() || (tag.is_none() && request.headers.get("SIP-If-Match").is_some()) {
            return Err(Reply::new(400, "SIP-If-Match must have one entity-tag"));
        } else if tag.is_none() && request.body.trim_ascii().is_empty() {
            return Err(Reply::new(400, "the request has neither a body nor SIP-If-Match"));
        }
        Ok(Self { role, store, snapshot, request, impu: sender.identity, tag, asked })
    }

    pub async fn serve(self) -> Result<Reply, Reply> {
        let tagged = match self.tag {
            Some(tag) => {
                self.store.binding_tagged(&self.impu, tag).await?.and_then(|binding| self.usable(binding))
            }
            None => None,
        };
        let opened = Box::pin(self.open(tagged.as_ref())).await?;
        let body = Body::of(&opened.parts, self.snapshot.limits.xml)?;
        if body.settings.is_none() && self.tag.is_none() && !self.asked.is_zero() {
            return Err(Reply::malformed_body("it has no settings"));
        }
        let subject = match &body.token {
            Some(token) => self.authorise(token, &body, tagged).await?,
            None => self.recognise(&body, tagged, &opened).await?,
        };
        opened.require_signer(&subject.token.user)?;
        let profile = if self.asked.is_zero() { None } else { self.profile(&subject, &body).await };
        self.bind(subject, body, profile, opened).await
    }

    /// A live binding at the sender's address, with its keys open.
    fn usable(&self, mut binding: Binding) -> Option<Binding> {
        if let Some(privacy) = &mut binding.proof.privacy {
            privacy.unlock(self.snapshot).ok()?;
        }
        (binding.impu == self.impu && binding::is_live(&binding, self.snapshot)).then_some(binding)
    }

    async fn open(&self, tagged: Option<&Binding>) -> Result<Opened, Reply> {
        let (request, replays, snapshot) = (self.request, &self.role.replays, self.snapshot);
        let parts = mime::parts(&request.headers, &request.body)?;
        body::refuse_half_hidden(&parts, snapshot.limits.xml)?;
        match (tagged, self.tag) {
            (Some(binding), _) => {
                privacy::open(request, binding.proof.privacy.as_deref(), replays, snapshot).await
            }
            // Its keys have gone with the binding, and the client must begin anew.
            (None, Some(_)) if privacy::needs_earlier_csk(&parts) => Err(no_publication()),
            (None, _) => binding::open(request, &self.impu, self.store, replays, snapshot).await,
        }
    }

    /// 7.3.3.
    async fn authorise(&self, token: &str, body: &Body, tagged: Option<Binding>) -> Result<Subject, Reply> {
        if token.len() > self.snapshot.limits.token_bytes {
            return Err(not_authorised(Refusal::InvalidToken("the token is too large")));
        }
        let token = Endorsement::of(token, &self.snapshot.trust.issuers).await.map_err(not_authorised)?;
        binding::user_of(&token, self.snapshot).map_err(not_authorised)?;
        if body.user.as_ref().is_some_and(|named| *named != token.user) {
            return Err(not_authorised(Refusal::InvalidToken(
                "the token is not that of the user in mcptt-request-uri",
            )));
        }
        let client = body
            .client
            .as_ref()
            .or(tagged.as_ref().map(|binding| &binding.client))
            .or(body.entity.as_ref())
            .cloned();
        Ok(Subject {
            token,
            client: client.ok_or_else(|| Reply::malformed_body("it has no <mcptt-client-id>"))?,
            earlier: tagged,
        })
    }

    /// 7.3.4, and a request that has only a tag.
    async fn recognise(
        &self,
        body: &Body,
        tagged: Option<Binding>,
        opened: &Opened,
    ) -> Result<Subject, Reply> {
        let client = body.client.as_ref().or(body.entity.as_ref());
        let found = match (tagged, &body.user) {
            (Some(binding), _) => vec![binding],
            (None, Some(user)) => self.store.bindings_of(user).await?,
            (None, None) if self.tag.is_some() => return Err(no_publication()),
            (None, None) => self.store.bindings_at(&self.impu, body.client.as_ref()).await?,
        };
        let fits = |binding: &Binding| {
            body.user.as_ref().is_none_or(|user| *user == binding.user)
                && match (&body.client, &body.entity) {
                    (Some(client), _) => *client == binding.client,
                    (None, Some(entity)) if self.tag.is_none() => {
                        *entity == binding.client || binding.proof.entity.as_ref() == Some(entity)
                    }
                    _ => true,
                }
        };
        let mut found: Vec<_> =
            found.into_iter().filter(fits).filter_map(|binding| self.usable(binding)).collect();
        if found.len() > 1 {
            found.retain(|binding| Some(&binding.client) == client);
        }
        let binding = found.pop().ok_or_else(no_binding)?;
        if binding.proof.privacy.is_some() && !opened.is_protected() {
            return Err(binding::unprotected());
        }
        Ok(Subject {
            token: binding.proof.token.clone(),
            client: binding.client.clone(),
            earlier: Some(binding),
        })
    }

    /// The fronted server is not asked again for a refresh, and if it fails, the profile stays as it was.
    async fn profile(&self, subject: &Subject, body: &Body) -> Option<u8> {
        static THROTTLE: Throttle = Throttle::new(3);
        let earlier = subject.earlier.as_ref();
        let (known, was_selected) =
            earlier.map(|binding| (binding.profile, binding.settings.selected_profile)).unwrap_or_default();
        if known.is_some() && body.settings.is_none() && self.snapshot.cms.is_none() {
            return known;
        }
        let selected = body.settings.as_ref().map_or(was_selected, |settings| settings.selected_profile);
        let finding = async {
            let actor = Actor {
                snapshot: self.snapshot.clone(),
                sender: binding::user_of(&subject.token, self.snapshot)?,
            };
            profile::active(&self.role.gms, &actor, selected, body.token.as_deref()).await
        };
        let found =
            tokio::time::timeout(PROFILE_PATIENCE, finding).await.unwrap_or(Err(Refusal::GatewayTimeout));
        let found = found.map_err(|cause| {
            if THROTTLE.allows(cause.label()) {
                tracing::warn!(user = subject.token.user.as_str(), %cause, "a user's profiles cannot be read");
            }
        });
        match found {
            Ok(profile) => profile,
            Err(()) if earlier.is_some() => known.filter(|_| selected == was_selected),
            Err(()) => {
                let bindings: Vec<Binding> =
                    self.store.bindings_at(&self.impu, Some(&subject.client)).await.ok()?;
                bindings
                    .into_iter()
                    .find(|it| it.user == subject.token.user && it.settings.selected_profile == selected)?
                    .profile
            }
        }
    }

    /// RFC 3903 section 6, from step 3.
    async fn bind(
        &self,
        subject: Subject,
        body: Body,
        profile: Option<u8>,
        opened: Opened,
    ) -> Result<Reply, Reply> {
        let (Subject { token, client, earlier }, mut opened, mut privacy) = (subject, Some(opened), None);
        for _ in 0..ATTEMPTS {
            let rivals: Vec<Binding> = self.store.rival_bindings(&token.user, &client, &self.impu).await?;
            let is_other_client =
                |binding: &&Binding| binding.client != client && binding::is_live(binding, self.snapshot);
            let (others, replaced): (Vec<_>, Vec<_>) = rivals.iter().partition(is_other_client);
            let is_its_own = |binding: &&Binding| {
                (&binding.user, &binding.client, &binding.impu) == (&token.user, &client, &self.impu)
            };
            let current = replaced
                .iter()
                .copied()
                .find(is_its_own)
                .filter(|binding| binding::is_live(binding, self.snapshot));
            if self.tag.is_some_and(|tag| current.is_none_or(|current| current.tag != tag)) {
                return Err(no_publication());
            } else if body.token.is_none() && current.is_none() {
                return Err(no_binding());
            } else if body.token.is_none()
                && current.zip(earlier.as_ref()).is_some_and(|(now, then)| now.tag != then.tag)
            {
                // The token and the keys that we have read would undo the other PUBLISH.
                return Err(Reply::new(500, "another PUBLISH of this client has overtaken this one")
                    .with("Retry-After", "1"));
            } else if current.is_none()
                && !self.asked.is_zero()
                && others.len() >= self.snapshot.limits.clients_per_user
            {
                return Err(warning::TOO_MANY_CLIENTS.into());
            }
            if let Some(opened) = opened.take() {
                privacy = self.role.replays.use_up(opened).await?;
            }
            let (now, seconds) = (Timestamp::now(), self.granted(&token));
            let new = Binding {
                tag: message::token(),
                user: token.user.clone(),
                client: client.clone(),
                slot: (0..u32::MAX)
                    .find(|slot| others.iter().all(|other| other.slot != *slot))
                    .unwrap_or_default(),
                impu: self.impu.clone(),
                expires: now + Duration::from_secs(seconds),
                settings: body
                    .settings
                    .as_ref()
                    .or(current.map(|current| &current.settings))
                    .cloned()
                    .unwrap_or_default(),
                profile,
                proof: Proof {
                    token: token.clone(),
                    entity: body.entity.clone().or_else(|| current?.proof.entity.clone()),
                    privacy: privacy.clone(),
                },
            };
            let replaced = if self.asked.is_zero() { current.into_iter().collect() } else { replaced };
            match self.store.rebind(&replaced, Some(&new).filter(|_| !self.asked.is_zero())).await {
                Err(StoreError::Raced) => continue,
                outcome => outcome?,
            }
            return Ok(acceptance(&new, seconds, seconds > 0 && !others.is_empty()));
        }
        Err(Reply::unavailable("the user's bindings are being changed too often"))
    }

    /// In seconds. No more time is granted than will be served.
    fn granted(&self, token: &Endorsement) -> u64 {
        let left =
            binding::end_of(token, self.snapshot).map_or(Duration::MAX, |end| end.since(Timestamp::now()));
        self.asked.as_secs().min(left.min(self.snapshot.limits.binding_lifetime).as_secs().max(1))
    }
}

fn acceptance(binding: &Binding, seconds: u64, has_other_clients: bool) -> Reply {
    let reply = Reply::ok().with("Expires", seconds.to_string()).with("SIP-ETag", &binding.tag);
    let body = has_other_clients.then(info::multiple_devices).and_then(|text| match &binding.proof.privacy {
        Some(privacy) => privacy.sign(info::MEDIA_TYPE, text),
        None => Some((info::MEDIA_TYPE.into(), text)),
    });
    body.into_iter().fold(reply, Reply::with_body)
}

/// A phone must not throw away a token that we could not judge.
fn not_authorised(cause: Refusal) -> Reply {
    if cause.status().is_server_error() {
        cause.into()
    } else {
        Reply::from(warning::NOT_AUTHORISED).because(cause)
    }
}

fn no_publication() -> Reply {
    Reply::new(412, "no publication of this sender has that entity-tag")
}

fn no_binding() -> Reply {
    Reply::new(404, "the user has no binding at this address and client")
}
