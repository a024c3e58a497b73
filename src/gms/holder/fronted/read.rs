//! Fetching a group from the fronted GMS, to show a reader less of it than that GMS would.

use bytes::Bytes;
use http::{Method, Response, StatusCode};

use super::{Fronted, harmless};
use crate::gms::{Request, represent};
use crate::group::Group;
use crate::offload::offload;
use crate::refusal::Refusal;
use crate::upstream::Call;
use crate::xcap::{ETag, xml};

pub enum Opened {
    /// The whole group, as far as the GMS shows it to the reader.
    Group(Box<Group>, Option<ETag>),
    /// There is nothing for us to add or to cut, and this is the reader's answer.
    Answer(Response<Bytes>),
}

impl Fronted<'_> {
    pub async fn open(&self, request: &Request, without_list: bool) -> Result<Opened, Refusal> {
        let (target, sender) = (self.document(request)?, request.sender.as_ref());
        let call = |method, body| Call { method, target: &target, headers: harmless(&request.headers), body };
        // Even when the list is not wanted, it tells whose names to cut from the rest.
        let mut response = self.send(call(Method::GET, Bytes::new()), sender).await?;
        if without_list && response.status() != StatusCode::OK {
            response = self.send(call(Method::POST, request.body.clone()), sender).await?;
        }
        if response.status() != StatusCode::OK {
            return Ok(Opened::Answer(represent::with_status(response.status())));
        }
        let (etag, body) = (ETag::of(response.headers()), response.into_body());
        let limits = self.snapshot.limits.xml;
        match offload(body.len(), move || Group::redactable(xml::decode(&body)?.into_owned(), limits)).await?
        {
            Ok(group) => Ok(Opened::Group(group.into(), etag)),
            Err(cause) => {
                tracing::warn!(%cause, "a group of the fronted server is not valid, so an untrusted partner cannot read it");
                Err(Refusal::forbidden("this group cannot be filtered for an untrusted partner"))
            }
        }
    }
}
