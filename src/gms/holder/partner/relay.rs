//! A client's request at a partner, and what of the answer reaches the client.
//!
//! A partner's reads are made up for as a fronted GMS's are. Its writes are not, as we cannot take turns
//! with its other writers.

use bytes::Bytes;
use http::header::{self, ACCEPT, ETAG, LOCATION, USER_AGENT, VIA};
use http::{HeaderName, Method, Response, StatusCode};

use crate::bounds::offload::offload;
use crate::config::Snapshot;
use crate::gms::holder::answers::{
    XML_FIRST, ignores_selector, judge_gmop, lacks_operation, quote_attribute,
};
use crate::gms::represent::Shown;
use crate::gms::request::selector_of;
use crate::group::{GROUPS, Group, Pattern, Resource, View, blank};
use crate::identity::header::{ASKING_FOR, ASSERTED_IDENTITY, REQUEST_ID};
use crate::routing::{Owner, Partner};
use crate::upstream::{Absence, CHECK_AGENT, Call, Failure, Habit, Tree};
use crate::xcap::refusal::{Outcome, Refusal};
use crate::xcap::{Conditions, ETag, XcapUri};

type Sent = Result<Response<Bytes>, Failure>;

/// Sends a call for a group of the partner's.
pub async fn send(snapshot: &Snapshot, partner: &Partner, call: &Call<'_>) -> Sent {
    let relay = Relay { snapshot, partner };
    if call.method == Method::POST && partner.link.habits().has(Habit::NoGmop) && call.is_read() {
        return Box::pin(relay.get_without_list(call)).await;
    }
    let response = relay.exchange(call).await?;
    let is_plain = match call.method {
        Method::GET if response.status() != StatusCode::OK => true,
        Method::GET => {
            blank::has_entry(response.body()) && !(call.target.contains("~~") && ignores_selector(&response))
        }
        Method::HEAD | Method::POST => !call.is_read(),
        _ => true,
    };
    if is_plain { Ok(response) } else { Box::pin(relay.mend_read(call, response)).await }
}

/// A partner's answer as our client gets it. What is about us, and not about the client, becomes a 502.
pub fn for_client(partner: &Partner, mut response: Response<Bytes>) -> Outcome {
    let status = response.status();
    // A 401 would make the client throw away a token that is good.
    let refuses_us = matches!(status.as_u16(), 401 | 407 | 511)
        || (status == StatusCode::FORBIDDEN && partner.link.is_refusal_of_us(&response));
    if refuses_us {
        return Err(Refusal::BadGateway(
            "the server that holds this document refuses this gateway; tell its operator",
        ));
    }
    let is_redirect = status.is_redirection() && status != StatusCode::NOT_MODIFIED;
    if is_redirect && !response.headers().contains_key(LOCATION) {
        return Err(Refusal::BadGateway(
            "the server that holds this document redirects to what is not one of its groups",
        ));
    }
    let about_us: Vec<_> = response.headers().keys().filter(|name| speaks_for_us(name)).cloned().collect();
    for name in about_us {
        response.headers_mut().remove(name);
    }
    Ok(response)
}

/// Whether a client would take a header to be about our own site, or follow it past us.
fn speaks_for_us(name: &HeaderName) -> bool {
    match *name {
        header::SET_COOKIE
        | header::WWW_AUTHENTICATE
        | header::STRICT_TRANSPORT_SECURITY
        | header::REFRESH
        | header::LINK
        | header::ACCESS_CONTROL_ALLOW_ORIGIN => true,
        _ => name.as_str() == "clear-site-data",
    }
}

/// The address of a group that a partner would own and does not have, if its patterns allow one.
pub fn made_up_address(snapshot: &Snapshot, partner: &Partner) -> Option<String> {
    let sample = partner.sample.as_ref()?;
    let (pattern, _) = snapshot.routes.get(sample)?;
    (!matches!(pattern, Pattern::Exact(_))).then(|| partner.directory.selector(sample))
}

/// The node that a URI names, from an answer that has the whole document.
async fn select(snapshot: &Snapshot, uri: &XcapUri, whole: Response<Bytes>) -> Outcome {
    let selector = selector_of(uri, snapshot)?;
    let etag = ETag::of(whole.headers());
    let shown = Shown { content: whole.into_body(), media_type: GROUPS.media_type, etag: etag.as_ref() };
    shown.respond(selector, &Conditions::default()).await
}

#[derive(Clone, Copy)]
struct Relay<'a> {
    snapshot: &'a Snapshot,
    partner: &'a Partner,
}

impl Relay<'_> {
    async fn exchange(self, call: &Call<'_>) -> Sent {
        let answer = self.partner.link.send(&self.partner.signed(call), &self.snapshot.limits.link).await?;
        // Under our root, any other address would name one of our own documents, or a third party's.
        Ok(answer.relocated(|_, below_root| {
            let target = below_root.filter(|target| self.routes_back(target))?;
            format!("{}/{target}", self.snapshot.provider.xcap_root).try_into().ok()
        }))
    }

    fn routes_back(self, target: &str) -> bool {
        let Ok(uri) = XcapUri::parse(target) else { return false };
        let owner = Resource::of(&uri).group_id().and_then(|id| self.snapshot.routes.owner(id));
        matches!(owner, Some(Owner::Partner(owner)) if owner.name == self.partner.name)
    }

    async fn mend_read(self, call: &Call<'_>, mut response: Response<Bytes>) -> Sent {
        let Ok(uri) = XcapUri::parse(call.target) else { return Ok(response) };
        let status = response.status();
        if call.method == Method::POST
            && judge_gmop(&response, uri.node_selector().is_some(), self.partner.link.habits()) == Some(true)
        {
            return self.get_without_list(call).await;
        }
        let mut has_document = call.method != Method::HEAD && uri.node_selector().is_none();
        if call.method == Method::HEAD && lacks_operation(status) {
            response = self.exchange(&Call { method: Method::GET, ..call.clone() }).await?;
            has_document = uri.node_selector().is_none();
        }
        if response.status() != StatusCode::OK {
            return Ok(response);
        }
        quote_attribute(&mut response);
        let is_blank = if has_document && call.method != Method::POST {
            self.is_blank(&uri, &response).await?
        } else if self.absence().await?.is_blank() {
            self.get_whole(call, &uri).await?.status() == StatusCode::NOT_FOUND
        } else {
            false
        };
        if is_blank {
            return Ok(Refusal::NO_DOCUMENT.to_response());
        }
        if call.method == Method::GET && uri.node_selector().is_some() && ignores_selector(&response) {
            return Ok(select(self.snapshot, &uri, response)
                .await
                .unwrap_or_else(|refusal| refusal.to_response()));
        }
        Ok(response)
    }

    /// `get-excluding-memberlist` at a partner without GMOP: the reader's GET, with the list left out.
    async fn get_without_list(self, call: &Call<'_>) -> Sent {
        let Ok(uri) = XcapUri::parse(call.target) else { return self.exchange(call).await };
        let whole = self.get_whole(call, &uri).await?;
        if whole.status() != StatusCode::OK {
            return Ok(whole);
        }
        Ok(self.without_list(call, whole).await.unwrap_or_else(|refusal| refusal.to_response()))
    }

    async fn without_list(self, call: &Call<'_>, whole: Response<Bytes>) -> Outcome {
        let conditions = Conditions::of(&call.headers);
        let etag = ETag::of(whole.headers());
        conditions.check(etag.as_ref())?;
        let limits = self.snapshot.limits.xml;
        let body = whole.body().clone();
        let content = offload(body.len(), move || {
            let group = Group::foreign(crate::format::text::decode_xml(&body).ok()?, limits).ok()?;
            Some(group.render(&View { without_list: true, ..View::WHOLE }))
        });
        let content = content.await?.ok_or(Refusal::BadGateway("the partner's document is not a group"))?;
        let mut response = Shown { content, media_type: GROUPS.media_type, etag: None }
            .respond(None, &Conditions::default())
            .await?;
        response.headers_mut().extend(whole.headers().get(ETAG).map(|tag| (ETAG, tag.clone())));
        Ok(response)
    }

    /// The document that a call is about, as its sender sees it. A blank is a 404.
    async fn get_whole(self, call: &Call<'_>, uri: &XcapUri) -> Sent {
        let mut get = Call::new(Method::GET, uri.document());
        for name in [ASSERTED_IDENTITY, ASKING_FOR, VIA, REQUEST_ID] {
            for value in call.headers.get_all(&name) {
                get.headers.append(&name, value.clone());
            }
        }
        get.headers.insert(ACCEPT, XML_FIRST);
        let response = self.exchange(&get).await?;
        let is_blank = response.status() == StatusCode::OK && self.is_blank(uri, &response).await?;
        Ok(if is_blank { Refusal::NO_DOCUMENT.to_response() } else { response })
    }

    async fn is_blank(self, uri: &XcapUri, response: &Response<Bytes>) -> Result<bool, Failure> {
        Ok(blank::may_be_blank(response.body()) && self.absence().await?.explains(uri, response.body()))
    }

    /// How the partner answers for a group that it does not have. If no check of the link has found that
    /// out, one is made now.
    async fn absence(self) -> Result<Absence, Failure> {
        let Self { snapshot, partner } = self;
        let habits = partner.link.habits();
        if let Some(known) = habits.absence(Tree::ById) {
            return Ok(known);
        }
        let Some(made_up) = made_up_address(snapshot, partner) else { return Ok(Absence::Refusal) };
        let mut check = super::call(snapshot, Method::GET, &made_up, &snapshot.provider.psi);
        check.headers.insert(USER_AGENT, CHECK_AGENT);
        let response = self.exchange(&check).await?;
        Ok(habits.note_absence(Tree::ById, &made_up, &response).unwrap_or(Absence::Refusal))
    }
}
