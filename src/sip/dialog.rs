//! One end of a dialog (RFC 3261 section 12). Routes are taken to be loose.

use rsipstack::sip::{HasHeaders, Method, Request, Uri, Version};
use tokio_rustls::TlsConnector;

use super::message::{self, Fields, Headers, Rejection};
use super::transport::{Flow, Incoming, Outgoing, Transport};
use crate::group::Identity;
use crate::hop::{Hop, SipTransport};

pub struct Dialog {
    call_id: String,
    /// Our `From`, with its tag.
    local: String,
    /// Our `To`, with their tag once it is known.
    remote: String,
    remote_tag: Option<String>,
    contact: String,
    target: Uri,
    routes: Vec<String>,
    hop: Hop,
    /// The connection to the next hop, if there is one. It also reaches a phone behind NAT.
    flow: Option<Flow>,
    local_sequence: u32,
    remote_sequence: Option<u32>,
}

impl Dialog {
    /// The dialog that accepting `incoming` with our `tag` would make.
    pub fn accepting(incoming: &Incoming, tag: &str, transport: &Transport) -> Result<Self, Rejection> {
        let request = incoming.request();
        let text = |name| request.header(name).map(|value| value.0.to_owned()).unwrap_or_default();
        let routes: Vec<String> = request.values("Record-Route").map(Into::into).collect();
        let (target, hop) = destination(request, &routes).ok_or_else(|| {
            Rejection::new(400, "Contact or Record-Route is missing or is not a SIP address")
        })?;
        let mut dialog = Self {
            call_id: text("Call-ID"),
            local: format!("{};tag={tag}", text("To")),
            remote: text("From"),
            remote_tag: request.tag("From").map(Into::into),
            contact: contact(&incoming.flow, transport),
            target,
            routes,
            hop,
            flow: None,
            local_sequence: 0,
            remote_sequence: request.number("CSeq"),
        };
        dialog.adopt_flow(incoming);
        Ok(dialog)
    }

    /// A dialog that we begin, over `flow` to `hop`.
    pub fn opening(
        (from, tag): (&Identity, &str),
        to: &Identity,
        hop: Hop,
        flow: &Flow,
        transport: &Transport,
    ) -> Option<Self> {
        Some(Self {
            call_id: message::token(),
            local: format!("<{from}>;tag={tag}"),
            remote: format!("<{to}>"),
            remote_tag: None,
            contact: contact(flow, transport),
            target: Uri::try_from(to.as_str()).ok()?,
            routes: Vec::new(),
            hop,
            flow: Some(flow.clone()).filter(|flow| flow.transport() != SipTransport::Udp),
            local_sequence: 0,
            remote_sequence: None,
        })
    }

    /// Completes a dialog that we began, from the 200 or the first NOTIFY, whichever comes first.
    /// `remote` names the header that has their tag.
    pub fn establish(&mut self, message: &impl HasHeaders, remote: &'static str) {
        let Some(tag) = message.tag(remote).filter(|_| self.remote_tag.is_none()) else { return };
        self.remote = format!("{};tag={tag}", self.remote);
        self.remote_tag = Some(tag.into());
        self.routes = message.values("Record-Route").map(Into::into).collect();
        if remote == "To" {
            self.routes.reverse();
        }
        // The hop stays the configured one, so that a partner cannot send us anywhere else.
        if let Some((target, _)) = destination(message, &self.routes) {
            self.target = target;
        }
    }

    /// Checks that a request belongs here and is in order.
    pub fn admit(&mut self, request: &Request) -> Result<(), Rejection> {
        if request.header("Call-ID").is_none_or(|id| id.0 != self.call_id)
            || request.tag("From") != self.remote_tag.as_deref()
        {
            return Err(Rejection::no_dialog());
        }
        if request.number("CSeq") <= self.remote_sequence {
            return Err(Rejection::new(500, "the request is out of order"));
        }
        self.remote_sequence = request.number("CSeq");
        Ok(())
    }

    /// Follows a subscriber that has moved.
    pub fn retarget(&mut self, incoming: &Incoming) {
        if let Some((target, hop)) = destination(incoming.request(), &self.routes) {
            let was_private = self.hop.transport == SipTransport::Tls;
            self.target = target;
            self.hop = if was_private { Hop { transport: SipTransport::Tls, ..hop } } else { hop };
        }
        self.adopt_flow(incoming);
    }

    fn adopt_flow(&mut self, incoming: &Incoming) {
        let is_from_next_hop = !self.routes.is_empty() || incoming.request().values("Via").count() == 1;
        let is_usable = match incoming.flow.transport() {
            SipTransport::Udp => false,
            SipTransport::Tcp => self.hop.transport != SipTransport::Tls,
            SipTransport::Tls => true,
        };
        if is_from_next_hop && incoming.flow.transport() == SipTransport::Tls {
            // What was asked for in private is never sent in the clear.
            self.hop.transport = SipTransport::Tls;
        }
        self.flow = (is_from_next_hop && is_usable).then(|| incoming.flow.clone());
    }

    pub fn is_established(&self) -> bool {
        self.remote_tag.is_some()
    }

    pub fn flow(&self) -> Option<&Flow> {
        self.flow.as_ref()
    }

    /// Whether the next request must open a TLS connection.
    pub fn needs_tls(&self) -> bool {
        self.hop.transport == SipTransport::Tls && !self.flow.as_ref().is_some_and(Flow::is_open)
    }

    /// The headers of a 200 to a request in this dialog.
    pub fn acceptance(&self, request: &Request) -> Fields {
        let routes = request.values("Record-Route").map(|route| ("Record-Route", route.to_owned()));
        [("To", self.local.clone()), ("Contact", self.contact.clone())].into_iter().chain(routes).collect()
    }

    pub fn request(
        &mut self,
        method: Method,
        fields: Fields,
        body: String,
        tls: Option<TlsConnector>,
    ) -> Outgoing {
        self.local_sequence += 1;
        let common = [
            ("Max-Forwards", "70".into()),
            ("From", self.local.clone()),
            ("To", self.remote.clone()),
            ("Call-ID", self.call_id.clone()),
            ("CSeq", format!("{} {method}", self.local_sequence)),
            ("Contact", self.contact.clone()),
        ];
        let routes = self.routes.iter().map(|route| ("Route", route.clone()));
        let headers = message::to_headers(routes.chain(common).chain(fields).collect()).into();
        let request =
            Request { method, uri: self.target.clone(), version: Version::V2, headers, body: body.into() };
        Outgoing { request, hop: self.hop.clone(), flow: self.flow.clone(), tls }
    }
}

/// The far end's address, and the first hop towards it.
fn destination(message: &impl HasHeaders, routes: &[String]) -> Option<(Uri, Hop)> {
    let target = message::uri(message.values("Contact").next()?)?;
    let hop = match routes.first() {
        Some(route) => Hop::of(&message::uri(route)?),
        None => Hop::of(&target),
    };
    Some((target, hop?))
}

fn contact(flow: &Flow, transport: &Transport) -> String {
    format!("<sip:{};transport={}>", transport.sent_by(flow), flow.transport().name())
}
