//! Where one SIP message ends and the next begins (RFC 3261 section 18.3), within the size limit.

use bytes::{Buf, BytesMut};
use rsipstack::sip::SipMessage;

use crate::sip::message::{Headers, Rejection};

pub enum Frame {
    Message(SipMessage),
    /// The head of a message that is answered with this, and not read any further.
    Unacceptable(SipMessage, Rejection),
    /// A keep-alive (RFC 5626 section 3.5.1).
    Ping,
    /// Nothing that could be answered.
    Garbage,
}

/// Parts of a head are kept with its transaction, so it has a tighter limit than a body.
const MAX_HEAD: usize = 16 << 10;
const BLANK_LINE: &[u8] = b"\r\n\r\n";

/// The message in a datagram, whose body without a `Content-Length` is the rest of it.
pub fn datagram(bytes: &[u8], max_bytes: usize) -> Option<Frame> {
    let bytes = bytes.trim_ascii_start();
    let (head, rest) = bytes.split_at_checked(head_length(bytes)?)?;
    let message = parse(head)?;
    Some(match body_length(&message, rest.len()).map(|length| rest.get(..length)) {
        _ if bytes.len() > max_bytes => too_large(message, max_bytes),
        Some(Some(body)) => with_body(message, body),
        _ => Frame::Unacceptable(message, Rejection::new(400, "the body does not match Content-Length")),
    })
}

/// Takes the next frame from the bytes of a stream, or gives `None` if more must be read first.
pub fn next(buffer: &mut BytesMut, max_bytes: usize) -> Option<Frame> {
    if buffer.starts_with(BLANK_LINE) {
        buffer.advance(BLANK_LINE.len());
        return Some(Frame::Ping);
    }
    buffer.advance(buffer.len() - buffer.trim_ascii_start().len());
    let Some(head) = head_length(buffer) else { return (buffer.len() > MAX_HEAD).then_some(Frame::Garbage) };
    let Some(message) = buffer.get(..head).and_then(parse) else { return Some(Frame::Garbage) };
    let Some(end) = body_length(&message, 0).map(|body| head.saturating_add(body)) else {
        return Some(Frame::Unacceptable(message, Rejection::new(400, "Content-Length is not a number")));
    };
    if end > max_bytes {
        return Some(too_large(message, max_bytes));
    }
    let frame = with_body(message, buffer.get(head..end)?);
    buffer.advance(end);
    Some(frame)
}

fn head_length(bytes: &[u8]) -> Option<usize> {
    memchr::memmem::find(bytes, BLANK_LINE).map(|end| end + BLANK_LINE.len())
}

/// The parser passes over whatever follows a line that is not UTF-8, so such a head is refused.
fn parse(head: &[u8]) -> Option<SipMessage> {
    str::from_utf8(head).ok().filter(|text| text.len() <= MAX_HEAD)?;
    std::panic::catch_unwind(|| SipMessage::try_from(head).ok()).ok()?
}

fn body_length(message: &SipMessage, unless_stated: usize) -> Option<usize> {
    match message.header("Content-Length") {
        Some(_) => message.number("Content-Length")?.try_into().ok(),
        None => Some(unless_stated),
    }
}

fn with_body(mut message: SipMessage, body: &[u8]) -> Frame {
    match &mut message {
        SipMessage::Request(request) => request.body = body.into(),
        SipMessage::Response(response) => response.body = body.into(),
    }
    Frame::Message(message)
}

fn too_large(message: SipMessage, max_bytes: usize) -> Frame {
    Frame::Unacceptable(message, Rejection::new(513, format!("the message is larger than {max_bytes} bytes")))
}
