//! Where one message ends and the next begins (RFC 3261 section 18.3).
//!
//! A SIP core carries many phones' requests on one connection. So a message whose end can be told
//! costs only itself, whatever else is wrong with it.

use bytes::{Buf, BytesMut};
use memchr::memmem;

use super::{Headers, Method, Reply, Request, Response};

pub enum Frame {
    Request(Request),
    Response(Response),
    /// A request that gets this answer, and is read no further.
    Unacceptable(Request, Reply),
    /// A keep-alive (RFC 5626 section 3.5.1).
    Ping,
}

/// Parts of a head are kept with its dialog and its answer, so it has a tighter limit than a body.
const MAX_HEAD: usize = 16 << 10;
const BLANK_LINE: &[u8] = b"\r\n\r\n";

/// The message in a datagram, whose body without a `Content-Length` is the rest of it.
pub fn datagram(bytes: &[u8], max_bytes: usize) -> Option<Frame> {
    let bytes = bytes.trim_ascii_start();
    let (head, rest) = bytes.split_at_checked(memmem::find(bytes, BLANK_LINE)? + BLANK_LINE.len())?;
    let head = Head::parse(head);
    match head.body_length(rest.len()).and_then(|length| rest.get(..length)) {
        _ if bytes.len() > max_bytes => head.into_frame(Err(too_large("message", max_bytes))),
        body => head.into_frame(body.ok_or_else(no_length)),
    }
}

/// The messages of one connection.
#[derive(Default)]
pub struct Stream {
    pub buffer: BytesMut,
    /// So much of the buffer is known not to end a head.
    searched: usize,
    /// A head whose body of this length has yet to come.
    waiting: Option<(Box<Head>, usize)>,
    /// What is still to come of a body that is not wanted.
    skipping: usize,
    is_lost: bool,
}

impl Stream {
    pub fn is_between_messages(&self) -> bool {
        self.buffer.is_empty() && self.waiting.is_none() && self.skipping == 0
    }

    /// Whether it can no longer be told where a message begins.
    pub fn is_lost(&self) -> bool {
        self.is_lost
    }

    /// The next frame, or `None` if more must be read first.
    pub fn next(&mut self, max_bytes: usize) -> Option<Frame> {
        while !self.is_lost {
            let skipped = self.skipping.min(self.buffer.len());
            self.buffer.advance(skipped);
            self.skipping -= skipped;
            let frame = if self.waiting.is_some() {
                let (head, length) = self.waiting.take_if(|(_, length)| *length <= self.buffer.len())?;
                head.into_frame(Ok(&self.buffer.split_to(length)))
            } else if self.buffer.starts_with(BLANK_LINE) {
                self.buffer.advance(BLANK_LINE.len());
                Some(Frame::Ping)
            } else {
                let head = self.take_head(max_bytes)?;
                self.begin(&head, max_bytes)
            };
            if frame.is_some() {
                return frame;
            }
        }
        None
    }

    fn take_head(&mut self, max_bytes: usize) -> Option<BytesMut> {
        self.buffer.advance(self.buffer.len() - self.buffer.trim_ascii_start().len());
        let from = self.searched.saturating_sub(BLANK_LINE.len());
        let Some(end) = memmem::find(self.buffer.get(from..)?, BLANK_LINE) else {
            (self.searched, self.is_lost) = (self.buffer.len(), self.buffer.len() > max_bytes.max(MAX_HEAD));
            return None;
        };
        self.searched = 0;
        Some(self.buffer.split_to(from + end + BLANK_LINE.len()))
    }

    fn begin(&mut self, bytes: &[u8], max_bytes: usize) -> Option<Frame> {
        let head = Head::parse(bytes);
        match head.body_length(0) {
            Some(length) if bytes.len().saturating_add(length) <= max_bytes => {
                self.waiting = Some((Box::new(head), length));
                None
            }
            Some(length) => {
                self.skipping = length;
                head.into_frame(Err(too_large("message", max_bytes)))
            }
            None => {
                self.is_lost = true;
                head.into_frame(Err(no_length()))
            }
        }
    }
}

struct Head {
    start: String,
    headers: Headers,
    flaw: Option<Reply>,
    /// A proxy that takes a bare LF for the end of a line, and one that does not, would disagree on
    /// where this message ends. What follows could then pass for a request of the proxy's own.
    is_ambiguous: bool,
}

impl Head {
    fn parse(bytes: &[u8]) -> Self {
        let mut lines = bytes.split_inclusive(|byte| *byte == b'\n').peekable();
        let mut previous = lines.next().unwrap_or_default();
        let mut head = Self {
            start: String::from_utf8_lossy(previous).trim().into(),
            headers: Headers::default(),
            flaw: (bytes.len() > MAX_HEAD).then(|| too_large("head", MAX_HEAD)),
            is_ambiguous: false,
        };
        while let Some(first) = lines.next().filter(|_| lines.peek().is_some()) {
            let (follows_bare_end, mut line) = (!previous.ends_with(b"\r\n"), first.to_vec());
            previous = first;
            while let Some(more) = lines.next_if(|more| more.starts_with(b" ") || more.starts_with(b"\t")) {
                line.truncate(line.trim_ascii_end().len());
                line.push(b' ');
                line.extend_from_slice(more.trim_ascii_start());
                previous = more;
            }
            let mut halves = line.splitn(2, |byte| *byte == b':');
            let name = halves
                .next()
                .and_then(|name| str::from_utf8(name).ok())
                .unwrap_or_default()
                .trim_end_matches([' ', '\t']);
            let word = name.trim_matches(|c: char| !c.is_ascii_graphic());
            let is_length = word.eq_ignore_ascii_case("Content-Length") || word.eq_ignore_ascii_case("l");
            head.is_ambiguous |=
                first.trim_ascii().is_empty() || (is_length && (follows_bare_end || word != name));
            match halves.next().filter(|_| is_token(name)) {
                Some(value) if !follows_bare_end => head.headers.receive(name, value),
                _ => drop(head.flaw.get_or_insert(Reply::new(400, "a header line is malformed"))),
            }
        }
        head
    }

    fn body_length(&self, unless_stated: usize) -> Option<usize> {
        let mut lengths = self
            .headers
            .values("Content-Length")
            .map(|length| length.0.parse().ok().filter(|_| !length.0.starts_with('+')));
        let first = lengths.next().unwrap_or(Some(unless_stated));
        first.filter(|_| !self.is_ambiguous && lengths.all(|other| other == first))
    }

    /// `None` is a response that cannot be used.
    fn into_frame(self, body: Result<&[u8], Reply>) -> Option<Frame> {
        let Self { start, headers, flaw, .. } = self;
        let words: Vec<_> = start.split_ascii_whitespace().collect();
        let is_ours = |version: &str| version.eq_ignore_ascii_case("SIP/2.0");
        let (method, uri, flaw) = match words.as_slice() {
            [version, rest @ ..] if version.contains('/') => {
                let status = rest.first()?.parse().ok().filter(|status| (100..700).contains(status))?;
                let body = body.map(Vec::from).unwrap_or_default();
                return is_ours(version).then_some(Frame::Response(Response { status, headers, body }));
            }
            [method, uri, version] if is_token(method) && is_ours(version) => (*method, *uri, flaw),
            [method, uri, version] if is_token(method) && version.starts_with("SIP/") => {
                (*method, *uri, Some(Reply::new(505, "the only version is SIP/2.0")))
            }
            [method, ..] => (*method, "", Some(Reply::new(400, "the request line is malformed"))),
            [] => return None,
        };
        let mut request =
            Request { method: Method::named(method), uri: uri.into(), headers, body: Vec::new() };
        Some(match (body, flaw.or_else(|| lack(&request))) {
            (Err(reply), _) | (_, Some(reply)) => Frame::Unacceptable(request, reply),
            (Ok(body), None) => {
                request.body = body.into();
                Frame::Request(request)
            }
        })
    }
}

/// What a request lacks of the headers that every one must have.
fn lack(Request { method, headers, .. }: &Request) -> Option<Reply> {
    let is_absent = |name: &&str| headers.get(name).is_none_or(|value| value.0.is_empty());
    if let Some(name) = ["Via", "From", "To", "Call-ID", "CSeq"].into_iter().find(is_absent) {
        return Some(Reply::new(400, format!("{name} is missing")));
    }
    let sequence = headers.get("CSeq")?;
    (sequence.number().is_none() || sequence.0.split_ascii_whitespace().nth(1) != Some(method.name()))
        .then(|| Reply::new(400, "CSeq must be a number and the request's method"))
}

fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.!%*_+`'~".contains(&byte))
}

fn no_length() -> Reply {
    Reply::new(400, "Content-Length does not tell where the body ends")
}

fn too_large(what: &str, max_bytes: usize) -> Reply {
    Reply::new(513, format!("the {what} is larger than {max_bytes} bytes"))
}
