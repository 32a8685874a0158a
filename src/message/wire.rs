//! The text of an HTTP/1.1 response's head.

use std::time::SystemTime;

use http::{Response, StatusCode, header};
use hyper::ext::ReasonPhrase;

/// Whether a response with this status has a body, be it an empty one.
pub fn has_body(status: StatusCode) -> bool {
    !status.is_informational() && !matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
}

/// Appends the status line and the headers. The body's length, and the blank line that ends a head, are left out.
pub fn start_head<B>(text: &mut Vec<u8>, response: &Response<B>) {
    let (status, headers) = (response.status(), response.headers());
    let own_phrase = response.extensions().get().map(ReasonPhrase::as_bytes);
    let phrase = own_phrase.or(status.canonical_reason().map(str::as_bytes)).unwrap_or_default();
    for part in [b"HTTP/1.1 ", status.as_str().as_bytes(), b" ", phrase, b"\r\n"] {
        text.extend_from_slice(part);
    }
    for (name, value) in headers {
        if name != header::CONTENT_LENGTH && name != header::TRANSFER_ENCODING {
            add_line(text, name.as_str(), value.as_bytes());
        }
    }
    if !headers.contains_key(header::DATE) {
        add_line(text, "date", httpdate::fmt_http_date(SystemTime::now()).as_bytes());
    }
}

/// Appends one header. Its value must hold no line break, as no `HeaderValue` does.
#[inline]
pub fn add_line(text: &mut Vec<u8>, name: &str, value: &[u8]) {
    text.extend_from_slice(name.as_bytes());
    text.extend_from_slice(b": ");
    text.extend_from_slice(value);
    text.extend_from_slice(b"\r\n");
}

/// Appends one header whose value is a number.
#[inline]
pub fn add_number(text: &mut Vec<u8>, name: &str, number: u64) {
    add_line(text, name, itoa::Buffer::new().format(number).as_bytes());
}
