//! Making a response of a stored page.

use std::time::Instant;

use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};

use super::Request;
use crate::{
    message::{
        body::{Body, response},
        coding::Coding,
        conditional::{Part, is_unchanged, part},
        headers::seconds,
    },
    store::{Content, Page},
};

/// A 304 has no body for these to describe.
const OF_A_BODY: [header::HeaderName; 3] = [header::CONTENT_TYPE, header::CONTENT_ENCODING, header::CONTENT_LANGUAGE];

/// The page in the coding, and the part of it, that the request asks for. It also gives the stored body that the
/// response is made of.
pub fn respond<'a>(
    Request { head, is_everyday, .. }: &Request,
    page: &'a Page,
    now: Instant,
) -> (Response<Body>, &'a Content) {
    let request = &head.headers;
    let ranged = !is_everyday
        && page.status == StatusCode::OK
        && head.method == Method::GET
        && request.contains_key(header::RANGE)
        && page.nonces.is_none();
    let coding = coding_for(request, page).filter(|_| !ranged);
    let content = page.content(coding);
    let (mut status, mut headers, mut body) =
        (page.status, headers_of(page, coding, page.age(now)), content.bytes.clone());
    if let Some(nonces) = &page.nonces {
        let renewed = nonces.renew(&body, request);
        nonces.fit_headers(&renewed, &mut headers);
        body = renewed.body;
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
    (response(status, headers, body), content)
}

/// The best of the page's codings that the request takes.
pub fn coding_for(request: &HeaderMap, page: &Page) -> Option<Coding> {
    page.encoded.iter().map(|(coding, _)| *coding).find(|coding| coding.suits(request))
}

/// The whole page in one coding, at this age.
pub fn as_stored(page: &Page, coding: Option<Coding>, age: u64) -> Response<Body> {
    response(page.status, headers_of(page, coding, age), page.content(coding).bytes.clone())
}

fn headers_of(page: &Page, coding: Option<Coding>, age: u64) -> HeaderMap {
    let mut headers = page.headers.clone();
    headers.insert(header::AGE, seconds(age));
    if let Some(coding) = coding {
        headers.insert(header::CONTENT_ENCODING, coding.header());
        // These are not the bytes that the origin's tag names.
        if let Some(tag) = headers.get_mut(header::ETAG).filter(|tag| !tag.as_bytes().starts_with(b"W/")) {
            *tag = HeaderValue::from_bytes(&[b"W/", tag.as_bytes()].concat()).expect("the bytes came from a header");
        }
    }
    headers
}
