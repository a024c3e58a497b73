//! Reading one whole HTTP/1.1 response (RFC 9112 section 6.3), without its hop-by-hop headers.
//!
//! httparse reads the syntax. Wherever the length of a body is in doubt the response is refused,
//! because a wrong guess would hand the rest of one user's response to the next.

use std::io;
use std::mem::MaybeUninit;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use httparse::Status;

use super::Cause;
use super::hop_by_hop::{is_hop_by_hop, items};

const MAX_HEADERS: usize = 100;
/// For a head, a chunk's size line, or the trailers.
const MAX_METADATA: usize = 64 << 10;

pub struct Whole {
    pub response: Response<Bytes>,
    /// For how long the server says that it keeps the connection, if that can be used again.
    pub keep_alive: Option<Duration>,
}

pub struct Decoder {
    is_head_request: bool,
    max_bytes: usize,
    unread: BytesMut,
    head: Option<Head>,
    chunks: BytesMut,
}

struct Head {
    status: StatusCode,
    headers: HeaderMap,
    framing: Framing,
    keeps_alive: bool,
    idle_timeout: Duration,
}

#[derive(Clone, Copy, PartialEq)]
enum Framing {
    Length(usize),
    Chunked,
    UntilClose,
}

impl Decoder {
    pub fn new(is_head_request: bool, max_bytes: usize) -> Self {
        Self { is_head_request, max_bytes, unread: BytesMut::new(), head: None, chunks: BytesMut::new() }
    }

    /// Takes the next bytes, of which none means the end. Once the response is whole, gives it.
    pub fn take(&mut self, bytes: &[u8]) -> Result<Option<Whole>, Cause> {
        self.unread.extend_from_slice(bytes);
        while self.head.as_ref().is_none_or(|head| head.status.is_informational()) {
            self.head = self.next_head()?;
            if self.head.is_none() {
                return wait(bytes, self.unread.len() <= MAX_METADATA);
            }
        }
        let body = match self.head.as_ref().map(|head| head.framing) {
            Some(Framing::Length(length)) if length > self.max_bytes => return Err(Cause::TooLarge),
            Some(Framing::Length(length)) => {
                (self.unread.len() >= length).then(|| self.unread.split_to(length))
            }
            Some(Framing::Chunked) => self.take_chunks()?,
            _ if self.unread.len() > self.max_bytes => return Err(Cause::TooLarge),
            _ => bytes.is_empty().then(|| self.unread.split()),
        };
        let Some((body, head)) = body.and_then(|body| Some((body, self.head.take()?))) else {
            return wait(bytes, true);
        };
        let mut response = Response::new(body.freeze());
        (*response.status_mut(), *response.headers_mut()) = (head.status, head.headers);
        let is_reusable = head.keeps_alive && head.framing != Framing::UntilClose && self.unread.is_empty();
        Ok(Some(Whole { response, keep_alive: is_reusable.then_some(head.idle_timeout) }))
    }

    fn next_head(&mut self) -> Result<Option<Head>, Cause> {
        let (mut fields, mut parsed) =
            ([const { MaybeUninit::uninit() }; MAX_HEADERS], httparse::Response::new(&mut []));
        // A proxy must take such spaces out (RFC 9112 section 5.1).
        let status = httparse::ParserConfig::default()
            .allow_spaces_after_header_name_in_responses(true)
            .parse_response_with_uninit_headers(&mut parsed, &self.unread, &mut fields);
        let Status::Complete(length) = status.map_err(|_| malformed("its head"))? else { return Ok(None) };
        let head = Head::read(&parsed, self.is_head_request)
            .ok_or_else(|| malformed("its status, a header or its framing"))?;
        self.unread.advance(length);
        Ok(Some(head))
    }

    /// Moves every whole chunk aside, and after the last gives the body. Trailers are dropped.
    fn take_chunks(&mut self) -> Result<Option<BytesMut>, Cause> {
        let incomplete =
            |unread: usize| if unread <= MAX_METADATA { Ok(None) } else { Err(malformed("its chunks")) };
        loop {
            // httparse would read an empty line as a size of zero.
            let parsed = httparse::parse_chunk_size(&self.unread)
                .ok()
                .filter(|_| self.unread.first().is_none_or(u8::is_ascii_hexdigit));
            let Status::Complete((start, size)) = parsed.ok_or_else(|| malformed("its chunks"))? else {
                return incomplete(self.unread.len());
            };
            let size = usize::try_from(size)
                .ok()
                .filter(|size| *size <= self.max_bytes - self.chunks.len())
                .ok_or(Cause::TooLarge)?;
            let rest = self.unread.get(start..).unwrap_or_default();
            if size == 0 {
                let trailers = httparse::parse_headers(rest, &mut [httparse::EMPTY_HEADER; MAX_HEADERS])
                    .map(|status| status.is_complete().then(|| status.unwrap().0));
                let Some(length) = trailers.map_err(|_| malformed("its trailers"))? else {
                    return incomplete(rest.len());
                };
                self.unread.advance(start + length);
                return Ok(Some(self.chunks.split()));
            }
            let Some(chunk) = rest.get(..size + 2) else { return Ok(None) };
            self.chunks
                .extend_from_slice(chunk.strip_suffix(b"\r\n").ok_or_else(|| malformed("its chunks"))?);
            self.unread.advance(start + size + 2);
        }
    }
}

impl Head {
    fn read(parsed: &httparse::Response<'_, '_>, is_head_request: bool) -> Option<Self> {
        let status = StatusCode::from_u16(parsed.code?)
            .ok()
            .filter(|status| *status != StatusCode::SWITCHING_PROTOCOLS)?;
        let mut head = Self {
            status,
            headers: HeaderMap::with_capacity(parsed.headers.len() + 2),
            framing: Framing::UntilClose,
            keeps_alive: parsed.version == Some(1),
            idle_timeout: Duration::MAX,
        };
        let mut named = Vec::new();
        for field in &*parsed.headers {
            let name = HeaderName::from_bytes(field.name.as_bytes()).ok()?;
            let framing = match name {
                CONTENT_LENGTH => Some(Framing::Length(
                    str::from_utf8(field.value)
                        .ok()
                        .filter(|digits| !digits.starts_with('+'))?
                        .parse()
                        .ok()?,
                )),
                TRANSFER_ENCODING => {
                    Some(field.value.eq_ignore_ascii_case(b"chunked").then_some(Framing::Chunked)?)
                }
                CONNECTION => {
                    head.keeps_alive &= !items(field.value).any(|item| item.eq_ignore_ascii_case(b"close"));
                    named.extend(items(field.value).filter(|item| !item.eq_ignore_ascii_case(b"keep-alive")));
                    None
                }
                _ if name == "keep-alive" => {
                    head.idle_timeout =
                        items(field.value).filter_map(timeout_in).fold(head.idle_timeout, Duration::min);
                    None
                }
                _ => None,
            };
            match (framing, head.framing) {
                (Some(framing), Framing::UntilClose) => head.framing = framing,
                (Some(again @ Framing::Length(_)), first) if again == first => continue,
                (Some(_), _) => return None,
                (None, _) => {}
            }
            if !is_hop_by_hop(&name) {
                head.headers.append(name, HeaderValue::from_bytes(field.value).ok()?);
            }
        }
        for name in named.into_iter().filter_map(|name| HeaderName::from_bytes(name).ok()) {
            head.headers.remove(name);
        }
        if is_head_request || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
            head.framing = Framing::Length(0);
        }
        Some(head)
    }
}

fn timeout_in(parameter: &[u8]) -> Option<Duration> {
    let (name, seconds) = str::from_utf8(parameter).ok()?.split_once('=')?;
    let seconds = seconds.trim().trim_matches('"').parse().ok()?;
    name.trim().eq_ignore_ascii_case("timeout").then(|| Duration::from_secs(seconds))
}

/// Asks for more, unless the connection has ended or what is missing is already too long.
fn wait<T>(last_bytes: &[u8], has_room: bool) -> Result<Option<T>, Cause> {
    match (last_bytes, has_room) {
        ([], _) => Err(Cause::Broken(io::Error::new(
            io::ErrorKind::UnexpectedEof,
            "it closed before the response was whole",
        ))),
        (_, false) => Err(malformed("the length of its head")),
        _ => Ok(None),
    }
}

fn malformed(part: &str) -> Cause {
    Cause::Broken(io::Error::new(io::ErrorKind::InvalidData, format!("the response is malformed in {part}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The body and whether the connection is reusable, which must not depend on how bytes arrive.
    fn decode(text: &str) -> Option<(Bytes, bool)> {
        let in_pieces = |size| {
            let mut decoder = Decoder::new(false, 10);
            let outcome = text
                .as_bytes()
                .chunks(size)
                .chain([&[][..]])
                .find_map(|piece| decoder.take(piece).transpose());
            outcome.unwrap().ok().map(|whole| (whole.response.into_body(), whole.keep_alive.is_some()))
        };
        assert_eq!(in_pieces(1).map(|(body, _)| body), in_pieces(text.len()).map(|(body, _)| body));
        in_pieces(text.len())
    }

    #[test]
    fn every_framing_gives_the_body_and_only_a_clean_end_allows_reuse() {
        for (text, body, is_reusable) in [
            ("HTTP/1.1 200 OK\r\nContent-Length: 2\r\ncontent-length: 2\r\n\r\nhi", "hi", true),
            ("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi", "hi", true),
            (
                "HTTP/1.1 200 OK\r\nTransfer-Encoding: Chunked\r\n\r\n1;x=y\r\nh\r\n1\r\ni\r\n0\r\nA: b\r\n\r\n",
                "hi",
                true,
            ),
            ("HTTP/1.1 200 OK\r\nContent-Length : 2\r\n\r\nhi", "hi", true),
            ("HTTP/1.1 304 Not Modified\r\n\r\n", "", true),
            ("HTTP/1.1 304 Not Modified\r\nContent-Length: 2\r\n\r\n", "", true),
            ("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi there", "hi", false),
            ("HTTP/1.1 200 OK\r\nConnection: x, Close\r\nContent-Length: 2\r\n\r\nhi", "hi", false),
            ("HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\nhi", "hi", false),
            ("HTTP/1.1 200 OK\r\n\r\nhi", "hi", false),
        ] {
            assert_eq!(decode(text), Some((body.into(), is_reusable)), "{text:?}");
        }
    }

    #[test]
    fn a_doubtful_truncated_or_oversized_response_is_refused() {
        for rest in [
            "Content-Length: 2\r\nContent-Length: 1\r\n\r\nhi",
            "Content-Length: +2\r\n\r\nhi",
            "Content-Length: 3\r\n\r\nhi",
            "Content-Length: 11\r\n\r\nhello world",
            "Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
            "Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
            "Transfer-Encoding: chunked\r\n\r\n1\r\nhi\r\n0\r\n\r\n",
            "Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n\r\n\r\n",
            "Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n",
            "Transfer-Encoding: chunked\r\n\r\n6\r\nhello \r\n5\r\nworld\r\n0\r\n\r\n",
            "Transfer-Encoding: chunked\r\n\r\nffffffffffffffff\r\n",
            "\r\nhello world",
        ] {
            assert_eq!(decode(&format!("HTTP/1.1 200 OK\r\n{rest}")), None, "{rest:?}");
        }
        assert_eq!(decode("HTTP/1.1 101 Switching Protocols\r\n\r\n"), None);
    }
}
