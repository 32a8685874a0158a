//! Recognises *simple* requests: those in HTTP/1.1 that have arrived whole, and leave their connection as it was.
//!
//! Nothing is refused here. A request that is not surely simple, whether it is sound or not, is left for hyper to read.

use std::mem::MaybeUninit;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri, header, request::Parts};

use crate::message::headers::LEAST_HEAD_LIMIT;

/// The longest head of a simple request, which is thus within any `limits.header_size`.
pub const LONGEST_HEAD: usize = LEAST_HEAD_LIMIT;
const LONGEST_BODY: usize = 64 << 10;
/// As many as hyper allows.
const MOST_HEADERS: usize = 100;

/// Why the bytes that have arrived do not start with a simple request.
pub enum Not {
    /// Its head has not ended.
    Yet,
    /// They will, once there are this many.
    Before(usize),
    Ever,
}

/// Takes a simple request off the start of `unread`, and gives its head and its body.
pub fn take(unread: &mut Bytes) -> Result<(Parts, Bytes), Not> {
    let (mut lines, mut parsed) = ([MaybeUninit::uninit(); MOST_HEADERS], httparse::Request::new(&mut []));
    let head_length = match parsed.parse_with_uninit_headers(unread, &mut lines) {
        Ok(httparse::Status::Complete(length)) if length < LONGEST_HEAD => length,
        Ok(httparse::Status::Partial) if unread.len() < LONGEST_HEAD => return Err(Not::Yet),
        _ => return Err(Not::Ever),
    };
    let (head, body_length) = head_of(&parsed, unread).ok_or(Not::Ever)?;
    if unread.len() < head_length + body_length {
        return Err(Not::Before(head_length + body_length));
    }
    Ok((head, unread.split_to(head_length + body_length).split_off(head_length)))
}

/// The head, which shares the memory of `text`, and the length of the body. `None` unless the request is simple.
fn head_of(parsed: &httparse::Request, text: &Bytes) -> Option<(Parts, usize)> {
    let (mut head, ()) = Request::new(()).into_parts();
    let target = parsed.path.filter(|target| target.starts_with('/') && parsed.version == Some(1))?;
    head.method = Method::from_bytes(parsed.method?.as_bytes()).ok().filter(|method| method != Method::CONNECT)?;
    head.uri = Uri::from_maybe_shared(text.slice_ref(target.as_bytes())).ok()?;
    head.headers = HeaderMap::with_capacity(parsed.headers.len());
    let mut body_length = None;
    for line in &*parsed.headers {
        let name = HeaderName::from_bytes(line.name.as_bytes()).ok()?;
        match name {
            header::TRANSFER_ENCODING | header::UPGRADE | header::EXPECT | header::TE => return None,
            header::CONNECTION if !line.value.eq_ignore_ascii_case(b"keep-alive") => return None,
            header::CONTENT_LENGTH if body_length.is_some() => return None,
            header::CONTENT_LENGTH => body_length = Some(short_length(line.value)?),
            _ => {}
        }
        head.headers.append(name, HeaderValue::from_maybe_shared(text.slice_ref(line.value)).ok()?);
    }
    Some((head, body_length.unwrap_or(0)))
}

/// Digits and nothing else, since a proxy in front might read any other spelling as another length.
fn short_length(value: &[u8]) -> Option<usize> {
    let digits = str::from_utf8(value).ok().filter(|_| value.iter().all(u8::is_ascii_digit))?;
    digits.parse().ok().filter(|length| *length <= LONGEST_BODY)
}
