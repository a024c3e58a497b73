//! Hearing of a preconfigured regroup from our call server.

use crate::gms::regroup::preconfigured::{self, Objection};
use crate::gms::{Actor, Gms, audit};
use crate::mcptt::regroup::{MEDIA_TYPE, Notice};
use crate::mcptt::warning;
use crate::sip::message::{Reply, Request, mime};

pub async fn hear(gms: &Gms, actor: &Actor, request: &Request) -> Result<Reply, Reply> {
    let store = gms.store().ok_or_else(|| Reply::new(501, "a regroup cannot be kept without [store]"))?;
    let parts = mime::parts(&request.headers, &request.body)?;
    let part = mime::only(&parts, &[MEDIA_TYPE])?;
    let part = part
        .ok_or_else(|| Reply::new(415, "the only MESSAGE is that of a regroup").with("Accept", MEDIA_TYPE))?;
    let Notice { id, creates } = part.read(actor.snapshot.limits.xml, Notice::read)?;
    let Some(regroup) = creates else {
        let was_known =
            preconfigured::remove(store, &actor.snapshot, audit::By::Sender(&actor.sender), &id.id).await?;
        return Ok(if was_known { Reply::ok() } else { warning::NO_REGROUP.into() });
    };
    let created = preconfigured::create(gms, store, actor, &id, regroup).await;
    created.map(|()| Reply::ok()).map_err(|objection| match objection {
        Objection::Taken => warning::ID_IN_USE.into(),
        Objection::NotServed(_) => Reply::new(480, objection.to_string()),
        Objection::Missing(_) => Reply::from(warning::NO_DOCUMENT).because(objection),
        Objection::Regrouped(_) => Reply::from(warning::REGROUPED).because(objection),
        Objection::PreconfiguredOnly(_) => Reply::from(warning::PRECONFIGURED_ONLY).because(objection),
        Objection::Refused(refusal) => refusal.into(),
    })
}
