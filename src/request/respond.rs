//! Making a response of a stored page.

use std::time::Instant;

use http::{HeaderValue, Method, Response, StatusCode, header};

use super::Request;
use crate::{
    message::{
        body::{Body, whole},
        coding::Coding,
        conditional::{Part, is_unchanged, part},
        headers::seconds,
    },
    store::{Content, Page},
};

/// A 304 has no body for these to describe.
const OF_A_BODY: [header::HeaderName; 3] = [header::CONTENT_TYPE, header::CONTENT_ENCODING, header::CONTENT_LANGUAGE];

/// The page in the coding, and the part of it, that the request asks for. It also gives the stored body that the
/// response is made of, unless that had to be changed.
pub fn respond<'a>(
    Request { head, is_everyday, .. }: &Request,
    page: &'a Page,
    now: Instant,
) -> (Response<Body>, Option<&'a Content>) {
    let request = &head.headers;
    let ranged = !is_everyday
        && page.status == StatusCode::OK
        && head.method == Method::GET
        && request.contains_key(header::RANGE)
        && page.nonces.is_none();
    let encoded = page.encoded.iter().find(|(coding, _)| !ranged && coding.suits(request));
    let content = encoded.map_or(&page.body, |(_, content)| content);
    let (mut status, mut headers, mut body) = (page.status, page.headers.clone(), content.bytes.clone());
    headers.insert(header::AGE, seconds((page.life.age + now.duration_since(page.born)).as_secs()));
    if let Some((coding, _)) = encoded {
        headers.insert(header::CONTENT_ENCODING, coding.header());
        // These are not the bytes that the origin's tag names.
        if let Some(tag) = headers.get_mut(header::ETAG).filter(|tag| !tag.as_bytes().starts_with(b"W/")) {
            *tag = HeaderValue::from_bytes(&[b"W/", tag.as_bytes()].concat()).expect("the bytes came from a header");
        }
    }
    if let Some(nonces) = &page.nonces {
        let in_gzip = nonces.has_gzip() && Coding::Gzip.suits(request);
        body = nonces.renew(&mut headers, &body, in_gzip);
        headers.extend(in_gzip.then(|| (header::CONTENT_ENCODING, Coding::Gzip.header())));
    }
    let mut content_range = |text: String| headers.insert(header::CONTENT_RANGE, text.try_into().expect("it is ASCII"));
    if !is_everyday && status.is_success() && is_unchanged(request, &page.headers, !page.mapped) {
        status = StatusCode::NOT_MODIFIED;
        body.clear();
        OF_A_BODY.into_iter().for_each(|name| drop(headers.remove(name)));
    } else if ranged {
        match part(request, &page.headers, body.len(), !page.mapped) {
            Part::Whole => {}
            Part::Bytes(range) => {
                content_range(format!("bytes {}-{}/{}", range.start, range.end - 1, body.len()));
                (status, body) = (StatusCode::PARTIAL_CONTENT, body.slice(range));
            }
            Part::Beyond => {
                content_range(format!("bytes */{}", body.len()));
                status = StatusCode::RANGE_NOT_SATISFIABLE;
                body.clear();
            }
        }
    } else if head.method == Method::HEAD && status != StatusCode::NO_CONTENT {
        headers.insert(header::CONTENT_LENGTH, body.len().into());
        body.clear();
    }
    let mut response = Response::new(whole(body));
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    (response, Some(content).filter(|_| page.nonces.is_none()))
}
