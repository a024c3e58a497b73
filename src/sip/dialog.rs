//! One end of a dialog (RFC 3261 section 12), and the way that its requests take.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use tokio_rustls::TlsConnector;

use super::message::{self, Headers, Method, Reply, Request, Value, Via};
use super::transport::{Flow, FlowUse, Incoming, NextHop, Outgoing, Transport};
use crate::group::Identity;
use crate::hop::{self, Hop, SipTransport};

pub struct Dialog {
    state: State,
    /// Our `Contact`. Without one, each request names the socket that it leaves by.
    contact: Option<String>,
    flow: Option<(Flow, FlowUse)>,
    /// The number of our last request.
    pub local_sequence: u32,
}

/// All that another process needs to go on with a dialog. Its field names are part of the store's format.
#[derive(Clone, Serialize, Deserialize)]
pub struct State {
    call_id: String,
    /// Our `From`, with its tag.
    local: String,
    /// Our `To`, with their tag once it is known.
    remote: String,
    remote_sequence: Option<u32>,
    /// The far end's `Contact` URI, exactly as it came.
    target: String,
    routes: Vec<String>,
    hop: Hop,
    /// Whether the far end is beyond a proxy that left no route, so that `sip.outbound` applies.
    lacks_route: bool,
    /// Our end and theirs, if the flow is over UDP and so outlasts a process.
    datagrams: Option<(SocketAddr, SocketAddr, FlowUse)>,
}

impl Dialog {
    /// The dialog that accepting `incoming` with our `tag` would make.
    pub fn accepting(incoming: &Incoming, tag: &str, transport: &Transport) -> Result<Self, Reply> {
        let headers = &incoming.request.headers;
        let text = |name| headers.get(name).map(|value| value.0.to_owned()).unwrap_or_default();
        let routes: Vec<String> = headers.values("Record-Route").map(|route| route.0.into()).collect();
        let (target, hop) = destination(headers, &routes)
            .ok_or_else(|| Reply::new(400, "Contact or Record-Route is missing or is not a SIP address"))?;
        let state = State {
            call_id: text("Call-ID"),
            local: format!("{};tag={tag}", text("To")),
            remote: text("From"),
            remote_sequence: headers.number("CSeq"),
            target,
            routes,
            hop,
            lacks_route: false,
            datagrams: None,
        };
        let mut dialog = Self { state, contact: None, flow: None, local_sequence: 0 };
        dialog.follow(incoming, transport);
        Ok(dialog)
    }

    /// A dialog that we begin. Its requests always go to `hop`, so the far end cannot send us elsewhere.
    pub fn opening((from, tag): (&Identity, &str), to: &Identity, hop: Hop) -> Self {
        let state = State {
            call_id: message::token(),
            local: format!("<{from}>;tag={tag}"),
            remote: format!("<{to}>"),
            remote_sequence: None,
            target: to.to_string(),
            routes: Vec::new(),
            hop,
            lacks_route: false,
            datagrams: None,
        };
        Self { state, contact: None, flow: None, local_sequence: 0 }
    }

    /// Takes in the 200 or a NOTIFY of a dialog that we began. Whichever comes first completes it.
    /// `remote` names the header that has their tag.
    pub fn establish(&mut self, headers: &Headers, remote: &'static str) {
        let (is_new, state) = (!self.is_established(), &mut self.state);
        let Some(tag) = headers.tag(remote) else { return };
        if is_new {
            state.remote = format!("{};tag={tag}", state.remote);
            state.routes = headers.values("Record-Route").map(|route| route.0.into()).collect();
            if remote == "To" {
                state.routes.reverse();
            }
        }
        if let Some((target, _)) = destination(headers, &[]).filter(|_| state.remote_tag() == Some(tag)) {
            state.target = target;
        }
    }

    /// Keeps to the server that has answered, or with `None` is free to find another.
    pub fn stay_with(&mut self, flow: Option<Flow>) {
        self.flow = flow.map(|flow| (flow, FlowUse::Instead));
    }

    pub fn has_call_id_of(&self, request: &Request) -> bool {
        self.state.has_call_id_of(request)
    }

    /// Checks that a request belongs here and is in order.
    pub fn admit(&mut self, request: &Request) -> Result<(), Reply> {
        if !self.state.has(request) {
            return Err(Reply::no_dialog());
        }
        let sequence = request.headers.number("CSeq");
        if sequence <= self.state.remote_sequence {
            return Err(Reply::out_of_order());
        }
        self.state.remote_sequence = sequence;
        Ok(())
    }

    /// Follows a far end that may have moved, and says whether it has.
    pub fn follow(&mut self, incoming: &Incoming, transport: &Transport) -> bool {
        let next_hop = |dialog: &Self| (dialog.state.target.clone(), dialog.flow().map(Flow::target));
        let (before, state) = (next_hop(self), &mut self.state);
        let (headers, flow) = (&incoming.request.headers, &incoming.flow);
        let was_private = state.hop.transport == Some(SipTransport::Tls);
        if let Some(destination) = destination(headers, &state.routes) {
            (state.target, state.hop) = destination;
        }
        let is_direct = headers.values("Via").count() == 1;
        let Some(via) = Via::top(headers) else { return false };
        let usage = if !state.routes.is_empty() {
            match (is_same_server(&state.hop, &via, flow), flow.transport()) {
                // Its name may stand for other servers too.
                (true, SipTransport::Udp) if state.hop.address().is_none() => FlowUse::Beside,
                (true, _) => FlowUse::Instead,
                (false, SipTransport::Tls) if state.hop.transport != Some(SipTransport::Tls) => {
                    FlowUse::Instead
                }
                (false, _) => FlowUse::LastResort,
            }
        } else if !is_direct {
            FlowUse::LastResort
        } else if flow.transport() != SipTransport::Udp || is_behind_nat(&state.hop, &via, flow) {
            FlowUse::Instead
        } else {
            FlowUse::Beside
        };
        state.lacks_route = state.routes.is_empty() && !is_direct;

        // What was asked for in private is never sent in the clear.
        let is_private = flow.transport() == SipTransport::Tls;
        if was_private || (is_private && usage == FlowUse::Instead) {
            state.hop.transport = Some(SipTransport::Tls);
        }
        let back = flow.towards(via.reply_address(flow.remote()));
        self.flow = (is_private || state.hop.transport != Some(SipTransport::Tls)).then_some((back, usage));
        let first = state.routes.first().map_or(state.target.as_str(), |route| Value(route).uri());
        self.contact =
            Some(transport.contact(flow, hop::is_sips(&incoming.request.uri) || hop::is_sips(first)));
        before != next_hop(self)
    }

    pub fn is_established(&self) -> bool {
        self.state.remote_tag().is_some()
    }

    pub fn flow(&self) -> Option<&Flow> {
        self.flow.as_ref().map(|(flow, _)| flow)
    }

    /// Where the far end is, for the log.
    pub fn hop(&self) -> &Hop {
        &self.state.hop
    }

    /// Whether the next request may have to open a TLS connection.
    pub fn may_need_tls(&self) -> bool {
        let has_flow = matches!(&self.flow, Some((flow, FlowUse::Instead)) if flow.is_open());
        let is_open = self.state.hop.transport.is_none() && self.state.hop.port.is_none();
        !has_flow
            && (is_open || self.state.lacks_route || self.state.hop.transport == Some(SipTransport::Tls))
    }

    /// The 200 to a request in this dialog.
    pub fn acceptance(&self, request: &Request) -> Reply {
        let routes = request.headers.values("Record-Route").map(|route| ("Record-Route", route.0));
        let reply = Reply::ok().with_tag(Value(&self.state.local).parameter("tag").unwrap_or_default());
        let headers = self.contact.as_deref().map(|contact| ("Contact", contact)).into_iter().chain(routes);
        headers.fold(reply, |reply, (name, value)| reply.with(name, value))
    }

    /// Its next request (section 12.2.1.1).
    pub fn request(&mut self, method: Method, more: Headers, body: String, routing: Routing<'_>) -> Outgoing {
        self.local_sequence += 1;
        let State { call_id, local, remote, target, routes, hop, lacks_route, .. } = &self.state;
        let (mut uri, mut routes) = (target.clone(), routes.clone());
        // A strict router expects itself in the Request-URI, and the target as the last route.
        if routes.first().is_some_and(|first| hop::uri_parameter(Value(first).uri(), "lr").is_none()) {
            routes.push(format!("<{target}>"));
            uri = Value(&routes.remove(0)).uri().into();
        }
        let mut headers =
            routes.into_iter().fold(Headers::default(), |headers, route| headers.with("Route", route));
        headers.add("Max-Forwards", "70");
        headers.add("From", local);
        headers.add("To", remote);
        headers.add("Call-ID", call_id);
        headers.add("CSeq", format!("{} {}", self.local_sequence, method.name()));
        self.contact.iter().for_each(|contact| headers.add("Contact", contact));
        headers.append(more);
        let is_private = |hop: &Hop| hop.transport == Some(SipTransport::Tls);
        let outbound =
            routing.outbound.filter(|outbound| *lacks_route && (is_private(outbound) || !is_private(hop)));
        let next_hop = NextHop { hop: outbound.unwrap_or(hop).clone(), flow: self.flow.clone() };
        Outgoing { request: Request { method, uri, headers, body: body.into() }, next_hop, tls: routing.tls }
    }

    pub fn save(&self) -> State {
        let datagrams = self.flow.as_ref().filter(|(flow, _)| flow.transport() == SipTransport::Udp);
        let datagrams = datagrams.map(|(flow, usage)| (flow.local(), flow.remote(), *usage));
        State { datagrams, ..self.state.clone() }
    }

    pub fn resume(mut state: State, local_sequence: u32, transport: &Transport) -> Self {
        // The last request may come again, if the process died before it could answer.
        state.remote_sequence = state.remote_sequence.and_then(|sequence| sequence.checked_sub(1));
        let flow = state
            .datagrams
            .take()
            .and_then(|(local, remote, usage)| Some((transport.datagram_flow(Some(local), remote)?, usage)));
        Self { state, contact: None, flow, local_sequence }
    }
}

/// What the configuration has to say about a request's way.
#[derive(Default)]
pub struct Routing<'a> {
    pub outbound: Option<&'a Hop>,
    pub tls: Option<TlsConnector>,
}

impl State {
    fn remote_tag(&self) -> Option<&str> {
        Value(&self.remote).parameter("tag").filter(|tag| !tag.is_empty())
    }

    /// Whether a request that has our tag is of this dialog.
    pub fn has(&self, request: &Request) -> bool {
        self.has_call_id_of(request) && request.headers.tag("From") == self.remote_tag()
    }

    /// Whether a request is older than the last one.
    pub fn has_passed(&self, request: &Request) -> bool {
        request.headers.number("CSeq") < self.remote_sequence
    }

    fn has_call_id_of(&self, request: &Request) -> bool {
        request.headers.get("Call-ID").is_some_and(|id| id.0 == self.call_id)
    }
}

/// The far end's URI, and the first hop towards it.
fn destination(headers: &Headers, routes: &[String]) -> Option<(String, Hop)> {
    let contact = headers.values("Contact").next()?.uri();
    // The headers of a URI may not stand in a request line.
    let host = contact.find('@').unwrap_or(0);
    let end = contact.match_indices('?').map(|(at, _)| at).find(|at| *at > host);
    let target = end.and_then(|end| contact.get(..end)).unwrap_or(contact);
    let hop = routes.first().map_or(target, |route| Value(route).uri()).parse().ok()?;
    (target.contains(':') && !target.contains([' ', '<', '>', '"'])).then(|| (target.into(), hop))
}

/// Whether the first route is the proxy that the request came from.
fn is_same_server(route: &Hop, via: &Via<'_>, flow: &Flow) -> bool {
    let Some(sender) = &via.sent_by else { return false };
    let port = route.port.unwrap_or(flow.transport().default_port());
    let is_same_host = route.host == sender.host || route.address() == Some(flow.target().address.ip());
    let is_same_transport = flow.transport() != SipTransport::Udp
        || route.transport.is_none_or(|named| named == SipTransport::Udp);
    is_same_host && port == sender.usual_port() && is_same_transport
}

/// Whether a phone that asks for symmetric responses is not where it thinks that it is.
fn is_behind_nat(contact: &Hop, via: &Via<'_>, flow: &Flow) -> bool {
    let source = flow.target().address;
    let is_elsewhere = |hop: &Hop| hop.address().is_some_and(|address| address != source.ip());
    let has_moved = via
        .sent_by
        .as_ref()
        .is_none_or(|sender| is_elsewhere(sender) || sender.usual_port() != source.port());
    via.has_rport() && (has_moved || is_elsewhere(contact))
}
