//! A SIP user agent that subscribes, over UDP, TCP or TLS.

use std::collections::{BTreeMap, VecDeque};
use std::net::UdpSocket;

use super::{Cert, Client, Connection, Message, PATIENCE, Provider, RESOURCE_LISTS, resource_list};

/// A provider's SIP ports: UDP and TCP on one, and TLS on the next.
const SIP_PORT: u16 = 2;

impl Provider {
    pub fn sip_port(&self) -> u16 {
        self.port + SIP_PORT
    }

    /// Configures `[sip]`, with `keys` added.
    pub fn with_sip(&mut self, keys: &str) -> &mut Self {
        let (port, psi) = (self.sip_port(), self.id("gms-proxy"));
        self.set("[sip]", &format!("listen = ['udp:127.0.0.1:{port}', 'tcp:127.0.0.1:{port}', 'tls:127.0.0.1:{}']\nproxy_psi = '{psi}'\n{keys}", port + 1))
    }

    /// The `sip` key of a route to this provider.
    pub fn sip_hop(&self, transport: &str) -> String {
        format!(
            "sip = 'sip:127.0.0.1:{};transport={transport}'",
            self.sip_port() + u16::from(transport == "tls")
        )
    }
}

enum Wire {
    Datagrams(UdpSocket),
    Stream(Connection),
}

pub struct Phone {
    wire: Wire,
    transport: &'static str,
    pub port: u16,
    pub target: String,
    /// Headers that every request has. A later one of the same name replaces an earlier one.
    pub headers: Vec<(String, String)>,
    pub call_id: String,
    pub to_tag: String,
    pub sequence: u32,
    notifications: VecDeque<Message>,
    last_notified: Option<String>,
    /// The highest `CSeq` of a NOTIFY, by its `From`.
    notified_up_to: BTreeMap<String, u32>,
    /// The ETag or content of each `sel`, by the notifications that it has acknowledged.
    pub known: Knowledge,
}

pub type Knowledge = BTreeMap<String, String>;

/// Takes in the body of a notification.
pub fn learn(known: &mut Knowledge, body: &str) {
    let Ok(document) = roxmltree::Document::parse(body) else { return assert_eq!(body, "") };
    for item in document.root_element().children().filter(roxmltree::Node::is_element) {
        let sel = item.attribute("sel").unwrap().to_owned();
        match (item.has_tag_name("document"), item.attribute("new-etag"), item.attribute("exists")) {
            (true, None, _) | (_, _, Some("false")) => known.remove(&sel),
            (true, Some(etag), _) => known.insert(sel, etag.into()),
            _ => known.insert(
                sel,
                item.descendants().filter(roxmltree::Node::is_text).filter_map(|text| text.text()).collect(),
            ),
        };
    }
}

/// What a reader should know of some documents.
pub fn truth(reader: &Client, paths: &[&str]) -> Knowledge {
    let read = paths
        .iter()
        .map(|path| (path, reader.get(path)))
        .filter(|(_, response)| ![403, 404].contains(&response.status()));
    read.map(|(path, response)| ((*path).into(), response.is(200).etag().trim_matches('"').into())).collect()
}

impl Phone {
    pub fn udp(provider: &Provider) -> Self {
        Self::udp_on(provider, 0)
    }

    pub fn udp_on(provider: &Provider, port: u16) -> Self {
        let socket = UdpSocket::bind(("127.0.0.1", port)).unwrap();
        socket.connect(("127.0.0.1", provider.sip_port())).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self::new(provider, "UDP", socket.local_addr().unwrap().port(), Wire::Datagrams(socket))
    }

    pub fn tcp(provider: &Provider) -> Self {
        Self::new(provider, "TCP", 9, Wire::Stream(Client::plain(provider.sip_port(), "").connect()))
    }

    pub fn tls(provider: &Provider, cert: Option<&Cert>) -> Self {
        Self::new(
            provider,
            "TLS",
            9,
            Wire::Stream(Client { port: provider.sip_port() + 1, ..provider.client(cert) }.connect()),
        )
    }

    fn new(provider: &Provider, transport: &'static str, port: u16, wire: Wire) -> Self {
        let (target, call_id) = (provider.id("gms-proxy"), fastrand::u64(..).to_string());
        let phone = Self {
            wire,
            transport,
            port,
            target,
            headers: Vec::new(),
            call_id,
            to_tag: String::new(),
            sequence: 0,
            notifications: VecDeque::new(),
            last_notified: None,
            notified_up_to: BTreeMap::new(),
            known: Knowledge::new(),
        };
        phone
            .with("Event", "xcap-diff")
            .with("Contact", &format!("<sip:phone@127.0.0.1:{port};transport={transport}>"))
    }

    /// Goes on with its dialog by the socket of another phone.
    pub fn move_to(&mut self, other: Self) -> &mut Self {
        let contact = other.headers.iter().find(|(name, _)| name == "Contact").unwrap().1.clone();
        (self.wire, self.transport, self.port) = (other.wire, other.transport, other.port);
        self.notifications.clear();
        self.set("Contact", &contact)
    }

    /// Talks over UDP to another port, and hears nothing from any other.
    pub fn turn_to(&mut self, port: u16) -> &mut Self {
        let Wire::Datagrams(socket) = &self.wire else { panic!("it has a connection") };
        socket.connect(("127.0.0.1", port)).unwrap();
        self
    }

    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.set(name, value);
        self
    }

    pub fn set(&mut self, name: &str, value: &str) -> &mut Self {
        self.headers.retain(|(other, _)| other != name);
        self.headers.push((name.into(), value.into()));
        self
    }

    /// The next request of its dialog.
    pub fn compose(&mut self, method: &str, (media_type, body): (&str, &str)) -> String {
        self.sequence += 1;
        let Self { transport, port, target, call_id, to_tag, sequence, .. } = &*self;
        let headers: Vec<String> =
            self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let content_type =
            if body.is_empty() { String::new() } else { format!("Content-Type: {media_type}\r\n") };
        format!(
            "{method} {target} SIP/2.0\r\nVia: SIP/2.0/{transport} 127.0.0.1:{port};branch=z9hG4bK{}\r\nMax-Forwards: 70\r\nFrom: <sip:phone@ims.example>;tag=phone\r\n\
             To: <{target}>{to_tag}\r\nCall-ID: {call_id}\r\nCSeq: {sequence} {method}\r\n{}{content_type}Content-Length: {}\r\n\r\n{body}",
            fastrand::u64(..),
            headers.concat(),
            body.len()
        )
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        match &mut self.wire {
            Wire::Datagrams(socket) => drop(socket.send(bytes.as_ref()).unwrap()),
            Wire::Stream(connection) => connection.write(bytes).unwrap(),
        }
    }

    pub fn read(&mut self) -> Message {
        self.try_read().unwrap()
    }

    pub fn try_read(&mut self) -> std::io::Result<Message> {
        match &mut self.wire {
            Wire::Stream(connection) => Message::read(&mut connection.stream, true),
            Wire::Datagrams(socket) => {
                let mut buffer = vec![0; 1 << 16];
                let length = socket.recv(&mut buffer)?;
                Message::read(&mut &buffer[..length], true)
            }
        }
    }

    /// Sends a request and gives its response. Notifications that overtake it are kept.
    pub fn exchange(&mut self, request: &str) -> Message {
        self.write(request);
        loop {
            let message = self.read();
            if message.method() == "NOTIFY" {
                self.notifications.push_back(message);
                continue;
            }
            if let Some((_, tag)) = message
                .header("to")
                .unwrap()
                .split_once(";tag=")
                .filter(|_| message.status() == 200 && request.starts_with("SUBSCRIBE"))
            {
                self.to_tag = format!(";tag={tag}");
            }
            return message;
        }
    }

    pub fn send(&mut self, method: &str, body: (&str, &str)) -> Message {
        let request = self.compose(method, body);
        self.exchange(&request)
    }

    pub fn subscribe(&mut self, token: &str, uris: &[&str]) -> Message {
        self.subscribe_with(&token_info(token), uris)
    }

    pub fn subscribe_with(&mut self, info: &str, uris: &[&str]) -> Message {
        self.send("SUBSCRIBE", (MULTIPART, &multipart(info, uris)))
    }

    /// A SUBSCRIBE with a bare list, or with no body.
    pub fn refresh(&mut self, uris: Option<&[&str]>) -> Message {
        self.send("SUBSCRIBE", (RESOURCE_LISTS, &uris.map(resource_list).unwrap_or_default()))
    }

    /// The next NOTIFY that is no retransmission, which is then acknowledged.
    pub fn notified(&mut self) -> Message {
        let notification = self.answers(200, "");
        learn(&mut self.known, &notification.body);
        notification
    }

    /// Likewise, but it is answered with this status and these header lines.
    pub fn answers(&mut self, status: u16, headers: &str) -> Message {
        loop {
            let notification = self.notifications.pop_front().unwrap_or_else(|| self.read());
            assert_eq!(notification.method(), "NOTIFY", "{notification:#?}");
            self.write(
                sip_response(&notification, status)
                    .replace("Content-Length", &format!("{headers}Content-Length")),
            );
            let highest = self.notified_up_to.entry(notification.header("from").unwrap().into()).or_default();
            assert!(std::mem::replace(highest, sequence_of(&notification)) <= *highest, "{notification:#?}");
            let via = notification.header("via").map(String::from);
            if std::mem::replace(&mut self.last_notified, via.clone()) != via {
                return notification;
            }
        }
    }

    /// The next NOTIFY that is no retransmission, which is left without an answer.
    pub fn ignores(&mut self) -> Message {
        loop {
            let notification = self.read();
            if notification.header("via") != self.last_notified.as_deref() {
                return notification;
            }
        }
    }

    /// Reads notifications, of a subscription that stays active, until it knows exactly this.
    pub fn comes_to_know(&mut self, truth: &Knowledge) {
        while self.known != *truth {
            has_state(self.notified(), "active");
        }
    }

    /// Reads notifications until one has `text`, and gives them all.
    pub fn notified_of(&mut self, text: &str) -> Vec<Message> {
        let mut all = vec![self.notified()];
        while !all.last().unwrap().body.contains(text) {
            all.push(self.notified());
        }
        all
    }
}

pub const MULTIPART: &str = "multipart/mixed; boundary=\"part\"";

pub fn token_info(token: &str) -> String {
    format!("<mcptt-access-token type='Normal'><mcpttString>{token}</mcpttString></mcptt-access-token>")
}

pub fn multipart(info: &str, uris: &[&str]) -> String {
    format!(
        "preamble\r\n--part\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n<mcpttinfo xmlns='urn:3gpp:ns:mcpttInfo:1.0'><mcptt-Params>{info}</mcptt-Params></mcpttinfo>\r\n\
         --part\r\ncontent-type: {RESOURCE_LISTS}\r\n\r\n{}\r\n--part--\r\n",
        resource_list(uris)
    )
}

pub fn sip_response(request: &Message, status: u16) -> String {
    let echoed = request
        .headers
        .iter()
        .filter(|(name, _)| ["Via", "From", "To", "Call-ID", "CSeq"].contains(&name.as_str()));
    format!(
        "SIP/2.0 {status} Answered\r\n{}Content-Length: 0\r\n\r\n",
        echoed.map(|(name, value)| format!("{name}: {value}\r\n")).collect::<Vec<_>>().concat()
    )
}

/// How a notification names a document's version.
pub fn new_etag(response: &Message) -> String {
    format!("new-etag={}", response.etag())
}

pub fn sequence_of(request: &Message) -> u32 {
    request.header("cseq").unwrap().split(' ').next().unwrap().parse().unwrap()
}

#[track_caller]
pub fn has_state(notification: Message, state: &str) -> Message {
    assert!(notification.header("subscription-state").unwrap().starts_with(state), "{notification:#?}");
    notification
}
