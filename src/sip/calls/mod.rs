//! The role that tells where a group call belongs (TS 24.379 6.3.3.1.13.7). A call server keeps the call itself.
//!
//! It redirects INVITEs, answers the OPTIONS by which a server asks about a caller, and hears of
//! preconfigured regroups by MESSAGE. docs/calls.md says which steps are our own reading.

mod asker;
mod lookup;
mod ranking;
mod regroup;

use std::sync::Arc;

pub use lookup::Lookups;

use super::message::{Method, Reply, Request, mime};
use super::tally::Tally;
use super::transport::{Incoming, Transport};
use crate::config::{CallSettings, Snapshot};
use crate::gms::Gms;
use crate::gms::calls::{self, Call, CallRoute};
use crate::group::WrittenId;
use crate::mcptt::info::{self, Info, Parameter};
use crate::mcptt::server::ServerUri;
use crate::mcptt::warning;
use crate::xcap::xml::XmlLimits;
use asker::Asker;

pub struct Calls {
    gms: Gms,
    transport: Arc<Transport>,
    pub tally: Tally,
    pub lookups: Lookups,
}

/// What an INVITE or an OPTIONS asks about.
pub struct Question {
    call: Call,
    /// The caller's ID as it was written, which is how it is passed on.
    caller: String,
}

impl Question {
    pub fn of(request: &Request, limits: XmlLimits) -> Result<Self, Reply> {
        let parts = mime::parts(&request.headers, &request.body)?;
        let part = mime::only(&parts, &info::MEDIA_TYPES)?;
        let part =
            part.ok_or_else(|| Reply::malformed_body(format_args!("it has no {}", info::MEDIA_TYPE)))?;
        part.read(limits, |document| {
            let info = Info(document);
            let call = Call {
                group: info.required(Parameter::RequestUri)?,
                caller: info.required(Parameter::CallingUser)?,
                associated: info.id(Parameter::AssociatedGroup)?,
                session_type: info.text(Parameter::SessionType),
            };
            Ok(Self { call, caller: info.text(Parameter::CallingUser).unwrap_or_default() })
        })
    }
}

impl Calls {
    pub fn new(gms: Gms, transport: Arc<Transport>) -> Self {
        Self { gms, transport, tally: Tally::default(), lookups: Lookups::default() }
    }

    pub async fn handle(&self, mut incoming: Incoming, snapshot: &Arc<Snapshot>, settings: &CallSettings) {
        let reply = self.serve(&mut incoming, snapshot, settings).await.unwrap_or_else(|refusal| refusal);
        self.tally.answer(incoming, &settings.psi, reply);
    }

    async fn serve(
        &self,
        incoming: &mut Incoming,
        snapshot: &Arc<Snapshot>,
        settings: &CallSettings,
    ) -> Result<Reply, Reply> {
        if incoming.request.headers.tag("To").is_some() {
            return Err(Reply::new(481, "this server takes part in no call"));
        } else if !incoming.request.is_for(&settings.psi) {
            return Err(Reply::new(404, "the Request-URI is not calls.psi"));
        }
        let asker = Asker::of(incoming, snapshot)?;
        match incoming.request.method {
            Method::Message => {
                let actor = asker.into_own_server(snapshot)?;
                incoming.has_counted();
                regroup::hear(&self.gms, &actor, &incoming.request).await
            }
            Method::Invite => {
                incoming.has_counted();
                let question = Question::of(&incoming.request, snapshot.limits.xml)?;
                asker.require_caller(&question.call.caller, snapshot)?;
                Ok(incoming.unless_cancelled(self.redirect(&asker, &question, snapshot, settings)).await)
            }
            _ => self.vouch(&asker, &incoming.request, snapshot, settings).await,
        }
    }

    async fn redirect(
        &self,
        asker: &Asker,
        question: &Question,
        snapshot: &Snapshot,
        settings: &CallSettings,
    ) -> Reply {
        let group = &question.call.group;
        match calls::route(&self.gms, snapshot, &question.call).await {
            Err(warning) => warning.into(),
            // Whatever its host sends here is never sent back.
            Ok(CallRoute::Temporary(host, id, session_type)) => {
                match host.calls_psi.as_ref().filter(|_| !asker.is_server_of(&host)) {
                    Some(psi) => moved(&psi.clone().into(), &id, Some(session_type.name()), Some(group)),
                    None => moved(&settings.server, group, Some(session_type.name()), None),
                }
            }
            Ok(CallRoute::Here(session_type)) => {
                moved(&settings.server, group, Some(session_type.name()), question.call.associated.as_ref())
            }
            Ok(CallRoute::Ask { elsewhere, may_be_ours }) => {
                self.ask_all(snapshot, settings, (asker, question), &elsewhere, may_be_ours).await
            }
        }
    }

    /// Answers an OPTIONS about a caller.
    async fn vouch(
        &self,
        asker: &Asker,
        request: &Request,
        snapshot: &Snapshot,
        settings: &CallSettings,
    ) -> Result<Reply, Reply> {
        let (partner, Call { group, caller, .. }) =
            (asker.as_server()?, Question::of(request, snapshot.limits.xml)?.call);
        let session_type = calls::admit_caller(&self.gms, snapshot, &group, &caller, partner).await?;
        let session_type = session_type.ok_or_else(|| {
            Reply::new(403, "the group is in no temporary group or regroup of this partner")
        })?;
        let body = info::write([
            (Parameter::SessionType, session_type.name()),
            (Parameter::RequestUri, group.as_written()),
        ]);
        Ok(Reply::from(warning::MAY_CALL)
            .with("P-Asserted-Identity", format!("<{}>", settings.server))
            .with_body((info::MEDIA_TYPE, body)))
    }
}

/// The 302 that sends a call on `group` to a server.
fn moved(
    server: &ServerUri,
    group: &WrittenId,
    session_type: Option<&str>,
    associated: Option<&WrittenId>,
) -> Reply {
    let parameters = [
        Some((Parameter::RequestUri, group.as_written())),
        session_type.map(|name| (Parameter::SessionType, name)),
        associated.map(|id| (Parameter::AssociatedGroup, id.as_written())),
    ];
    Reply::new(302, "")
        .with("Contact", format!("<{server}>"))
        .with_body((info::MEDIA_TYPE, info::write(parameters.into_iter().flatten())))
}
