//! A read of a fronted group. It passes through as it is, unless we must add a mark or cut the group down.

use bytes::Bytes;
use http::{Method, Response, StatusCode};

use super::fetch::{CONDITIONAL, Current, NOT_A_GROUP};
use super::{Fronted, harmless};
use crate::gms::{Request, represent};
use crate::group::{Address, Group};
use crate::upstream::Call;
use crate::xcap::refusal::{Outcome, Refusal};

pub enum Opened {
    /// As much of the group as the GMS shows to the reader, with our marks.
    Group(Box<Current>),
    /// There is nothing for us to add or to cut, and this is the reader's answer.
    Answer(Response<Bytes>),
}

impl Fronted<'_> {
    pub async fn open(
        &self,
        request: &Request,
        without_list: bool,
        may_be_marked: bool,
    ) -> Result<Opened, Refusal> {
        // A GMS that knows nothing of partners does not know theirs, so we judge what that one sees.
        let is_for_us_to_judge = request.is_from_gms() && !self.keeps_own_marks();
        if is_for_us_to_judge || request.is_untrusted() {
            let response = if is_for_us_to_judge {
                self.get_as_ourselves(&self.document(request)?).await?
            } else {
                self.get_or_post(request, without_list).await?
            };
            return self.open_to_cut(&response).await;
        }
        let passes = async || self.pass_on(request).await.map(Opened::Answer);
        let may_be_changed = may_be_marked || (without_list && !self.keeps_own_marks());
        if !may_be_changed || self.is_unmarked_node(request).await? {
            return passes().await;
        }
        let response = self.get_or_post(request, without_list).await?;
        if response.status() != StatusCode::OK {
            return Ok(Opened::Answer(response));
        }
        let is_plain =
            request.selector.is_none() && !CONDITIONAL.iter().any(|name| request.headers.contains_key(name));
        match self.current(&response, Group::foreign).await? {
            Ok(current) if without_list || current.marks.is_some() => Ok(Opened::Group(current.into())),
            Err(_) if may_be_marked && matches!(request.address, Some(Address::Id(_))) => Err(NOT_A_GROUP),
            _ if is_plain && !without_list => Ok(Opened::Answer(response)),
            _ => passes().await,
        }
    }

    /// Credentials that are passed through may cover the URI, and then get us no whole document. So
    /// we look for ourselves whether the node can be left to the GMS.
    async fn is_unmarked_node(&self, request: &Request) -> Result<bool, Refusal> {
        if !self.snapshot.passes_credentials()
            || request.selector.is_none()
            || matches!(request.address, Some(Address::Id(_)))
        {
            return Ok(false);
        }
        let current = self.current(&self.get_to_judge(request).await?, Group::foreign).await?;
        Ok(!current.is_ok_and(|current| current.marks.is_some()))
    }

    /// Even when the list is not wanted, it tells whose names to cut from the rest, and not every GMS
    /// takes GMOP. But one may show a reader the group only without its list.
    async fn get_or_post(&self, request: &Request, without_list: bool) -> Outcome {
        let got = self.get_as_sender(request).await?;
        if !without_list || got.status() == StatusCode::OK {
            return Ok(got);
        }
        let headers =
            if request.is_untrusted() { harmless(&request.headers) } else { request.headers.clone() };
        let call = Call {
            method: Method::POST,
            target: &self.document(request)?,
            headers,
            body: request.body.clone(),
        };
        let posted = self.send(call, request.sender.as_ref()).await?;
        let is_unknown =
            matches!(posted.status(), StatusCode::METHOD_NOT_ALLOWED | StatusCode::NOT_IMPLEMENTED);
        Ok(if is_unknown { got } else { posted })
    }

    /// For a reader who must not learn the members, so nothing that the GMS says is passed on as it is.
    async fn open_to_cut(&self, response: &Response<Bytes>) -> Result<Opened, Refusal> {
        if response.status() != StatusCode::OK {
            return Ok(Opened::Answer(represent::with_status(response.status())));
        }
        let current = self.current(response, Group::redactable).await?.map_err(|cause| {
            tracing::warn!(%cause, "the members of a group of the fronted server cannot be hidden, so a partner cannot read it");
            Refusal::forbidden("this group cannot be filtered for a partner")
        })?;
        Ok(Opened::Group(current.into()))
    }
}
