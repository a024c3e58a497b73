//! An HTTP/1.1 client that sends exactly the bytes that it is given.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use rustls::{ClientConfig, ClientConnection, StreamOwned};

use super::{ELEMENT, GMOP, GROUP, PATIENCE};

pub const ASSERTED: &str = "X-3GPP-Asserted-Identity";

pub trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

/// A request or a response.
#[derive(Debug, Clone, Default)]
pub struct Message {
    pub line: String,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl Message {
    /// Reads a message whose body, if it has one, has a `Content-Length`.
    pub fn read(stream: &mut impl BufRead, has_body: bool) -> io::Result<Self> {
        let mut lines = stream.lines();
        let mut next = || lines.next().unwrap_or_else(|| Err(io::ErrorKind::UnexpectedEof.into()));
        let mut message = Self { line: next()?, ..Self::default() };
        while let Some((name, value)) = next()?.split_once(':') {
            message.headers.push((name.into(), value.trim().into()));
        }
        let length =
            message.header("content-length").filter(|_| has_body).map_or(0, |length| length.parse().unwrap());
        let mut body = vec![0; length];
        stream.read_exact(&mut body)?;
        message.body = String::from_utf8_lossy(&body).into();
        Ok(message)
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        self.headers
            .iter()
            .filter(|(found, _)| found.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
            .collect()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.all(name).first().copied()
    }

    pub fn method(&self) -> &str {
        self.line.split(' ').next().unwrap()
    }

    pub fn target(&self) -> &str {
        self.line.split(' ').nth(1).unwrap()
    }

    pub fn status(&self) -> u16 {
        self.target().parse().unwrap()
    }

    pub fn etag(&self) -> String {
        self.header("etag").expect("an ETag").into()
    }

    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status(), status, "{self:#?}");
        self
    }

    #[track_caller]
    pub fn has(self, text: &str) -> Self {
        assert!(self.body.contains(text), "{text:?} is missing from {self:#?}");
        self
    }

    #[track_caller]
    pub fn lacks(self, text: &str) -> Self {
        assert!(!format!("{:?}{}", self.headers, self.body).contains(text), "{text:?} shows in {self:#?}");
        self
    }

    /// As `lacks`, but for the request ID and the ETag, whose random digits may spell any short number.
    #[track_caller]
    pub fn lacks_number(self, digits: &str) -> Self {
        let is_random = |name: &str| ["x-request-id", "etag"].contains(&name);
        let headers: Vec<_> = self.headers.iter().filter(|(name, _)| !is_random(name)).collect();
        assert!(!format!("{headers:?}{}", self.body).contains(digits), "{digits:?} shows in {self:#?}");
        self
    }

    /// Asserts a 409 with this `xcap-error` element.
    #[track_caller]
    pub fn conflicts(self, element: &str) -> Self {
        assert_eq!(
            (self.status(), self.header("content-type")),
            (409, Some("application/xcap-error+xml")),
            "{self:#?}"
        );
        let report = roxmltree::Document::parse(&self.body).unwrap();
        let error = report.root_element().first_element_child().unwrap();
        assert!(
            error.has_tag_name(("urn:ietf:params:xml:ns:xcap-error", element))
                && error.has_attribute("phrase"),
            "{}",
            self.body
        );
        self
    }
}

/// Where to connect, and the headers that every request has.
#[derive(Clone)]
pub struct Client {
    pub port: u16,
    pub tls: Option<Arc<ClientConfig>>,
    pub root: String,
    pub headers: Vec<(String, String)>,
}

pub struct Connection {
    client: Client,
    pub stream: BufReader<Box<dyn Stream>>,
}

impl Client {
    pub fn plain(port: u16, root: &str) -> Self {
        Self { port, tls: None, root: root.into(), headers: Vec::new() }
    }

    pub fn with(&self, name: &str, value: &str) -> Self {
        let mut client = self.clone();
        client.headers.push((name.into(), value.into()));
        client
    }

    pub fn bearer(&self, token: &str) -> Self {
        self.with("Authorization", &format!("Bearer {token}"))
    }

    pub fn asserting(&self, identity: &str) -> Self {
        self.with(ASSERTED, &format!("\"{identity}\""))
    }

    pub fn try_connect(&self) -> io::Result<Connection> {
        let socket = TcpStream::connect(("127.0.0.1", self.port))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let stream: Box<dyn Stream> = match &self.tls {
            Some(tls) => Box::new(StreamOwned::new(
                ClientConnection::new(tls.clone(), "127.0.0.1".try_into().unwrap()).unwrap(),
                socket,
            )),
            None => Box::new(socket),
        };
        Ok(Connection { client: self.clone(), stream: BufReader::new(stream) })
    }

    pub fn connect(&self) -> Connection {
        self.try_connect().unwrap()
    }

    /// The head of a request, without its empty line.
    pub fn head(&self, method: &str, path: &str) -> String {
        let headers: Vec<String> =
            self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        format!("{method} {}/{path} HTTP/1.1\r\nHost: gms\r\n{}", self.root, headers.concat())
    }

    pub fn try_send(&self, method: &str, path: &str, body: Option<(&str, &[u8])>) -> io::Result<Message> {
        self.try_connect()?.try_send(method, path, body)
    }

    pub fn send(&self, method: &str, path: &str, media_type: &str, body: impl AsRef<[u8]>) -> Message {
        self.try_send(method, path, Some((media_type, body.as_ref()))).unwrap()
    }

    pub fn ask(&self, method: &str, path: &str) -> Message {
        self.try_send(method, path, None).unwrap()
    }

    pub fn get(&self, path: &str) -> Message {
        self.ask("GET", path)
    }

    pub fn delete(&self, path: &str) -> Message {
        self.ask("DELETE", path)
    }

    pub fn put(&self, path: &str, document: &str) -> Message {
        self.send("PUT", path, GROUP, document)
    }

    pub fn put_element(&self, path: &str, element: &str) -> Message {
        self.send("PUT", path, ELEMENT, element)
    }

    pub fn post(&self, path: &str, request: &str) -> Message {
        self.send("POST", path, GMOP, request)
    }
}

impl Connection {
    pub fn try_send(&mut self, method: &str, path: &str, body: Option<(&str, &[u8])>) -> io::Result<Message> {
        let framing = body.map(|(media_type, body)| {
            format!("Content-Type: {media_type}\r\nContent-Length: {}\r\n", body.len())
        });
        let head = self.client.head(method, path) + &framing.unwrap_or_default() + "\r\n";
        self.write([head.as_bytes(), body.map_or(&[], |(_, body)| body)].concat())?;
        Message::read(&mut self.stream, method != "HEAD")
    }

    pub fn get(&mut self, path: &str) -> Message {
        self.try_send("GET", path, None).unwrap()
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes.as_ref())?;
        self.stream.get_mut().flush()
    }

    pub fn read(&mut self) -> Message {
        Message::read(&mut self.stream, true).unwrap()
    }

    pub fn raw(&mut self, bytes: impl AsRef<[u8]>) -> Message {
        self.write(bytes).unwrap();
        self.read()
    }

    /// Reads to the end, and says whether the server closed the connection before we gave up.
    pub fn gets_closed(&mut self) -> bool {
        let ending = self.stream.read_to_end(&mut Vec::new());
        !ending
            .is_err_and(|error| matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut))
    }
}

/// Connects, makes a request so as to get a ticket, and says what kind of handshake that took.
pub fn handshake(port: u16, config: &Arc<ClientConfig>) -> rustls::HandshakeKind {
    let (session, socket) = (
        ClientConnection::new(config.clone(), "127.0.0.1".try_into().unwrap()),
        TcpStream::connect(("127.0.0.1", port)).unwrap(),
    );
    socket.set_nodelay(true).unwrap();
    let mut stream = StreamOwned::new(session.unwrap(), socket);
    stream.write_all(b"GET / HTTP/1.1\r\nHost: h\r\n\r\n").unwrap();
    stream.read_exact(&mut [0]).unwrap();
    stream.conn.handshake_kind().unwrap()
}
