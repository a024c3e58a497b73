//! Reads the body whole, within a size and a total deadline, which a slow drip cannot stretch.
//! Trailers are dropped: a server behind us might take one for a header.

use bytes::Bytes;
use http::Method;
use http_body::Body;
use http_body_util::BodyExt;

use super::admit::Admitted;
use super::exchange::Exchange;
use super::identify::Identified;
use super::step::{Progress, Step};
use crate::bounds::quota::{Quota, Share};
use crate::config::Limits;
use crate::group::Resource;
use crate::upstream::AnyBody;
use crate::xcap::refusal::Refusal;

pub struct Received {
    pub identified: Identified,
    pub body: Bytes,
    /// What the body holds of `limits.buffered_bytes`.
    pub share: Option<Share>,
}

#[derive(Clone, Copy)]
pub struct Receive;

impl Step<Admitted> for Receive {
    type Out = Received;
    type Rest = (Identified, AnyBody);

    fn run(
        self,
        exchange: &mut Exchange,
        Admitted(identified): Admitted,
    ) -> Result<Progress<Received, Self::Rest>, Refusal> {
        Ok(match exchange.incoming.take() {
            Some(incoming) => Progress::MustWait((identified, incoming)),
            None => Progress::Done(Received { identified, body: Bytes::new(), share: None }),
        })
    }

    async fn finish(
        self,
        exchange: &mut Exchange,
        (identified, incoming): Self::Rest,
    ) -> Result<Received, Refusal> {
        let limits = &exchange.snapshot.limits;
        let mut max_bytes = limits.body_bytes;
        // So that a client can PUT back what it read, marks and all.
        if let Resource::Group(address) = &identified.request.resource
            && exchange.method == Method::PUT
            && identified.plan.partner().is_none()
            && incoming.size_hint().upper().is_none_or(|bytes| bytes > max_bytes as u64)
        {
            max_bytes += exchange.shared.gms.mark_bytes(&exchange.snapshot, address).await?;
        }
        let reading = tokio::time::timeout(
            limits.body_timeout,
            read(incoming, max_bytes, &exchange.shared.buffered, limits),
        );
        let (body, share) = reading.await.map_err(|_| Refusal::BodyTimeout)??;
        exchange.has_unread_body = false;
        Ok(Received { identified, body, share: Some(share) })
    }
}

async fn read(
    mut incoming: AnyBody,
    max_bytes: usize,
    buffered: &Quota,
    limits: &Limits,
) -> Result<(Bytes, Share), Refusal> {
    const NO_ROOM: Refusal = Refusal::Overloaded("too many request bodies are being received");
    if incoming.size_hint().lower() > max_bytes as u64 {
        return Err(Refusal::BodyTooLarge(limits.body_bytes));
    }
    // Only what has arrived counts, so that announcing a large body reserves nothing.
    let mut share = buffered.take(0, limits.buffered_bytes).ok_or(NO_ROOM)?;
    let mut body = Vec::new();
    while let Some(frame) = incoming.frame().await {
        let frame = frame.map_err(|_| Refusal::bad_request("the body is cut short or malformed"))?;
        let Some(data) = frame.data_ref() else { continue };
        if body.len() + data.len() > max_bytes {
            return Err(Refusal::BodyTooLarge(limits.body_bytes));
        }
        if !share.grow(data.len(), limits.buffered_bytes) {
            return Err(NO_ROOM);
        }
        body.extend_from_slice(data);
    }
    Ok((body.into(), share))
}
