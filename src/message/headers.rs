//! The headers that a proxy reads or rewrites, whatever it then does with the message.

use std::{sync::LazyLock, time::SystemTime};

use http::{HeaderMap, HeaderName, HeaderValue, header};
use mapping::CacheControl;

/// The least that `limits.header_size` may be: the smallest read buffer that hyper takes.
pub const LEAST_HEAD_LIMIT: usize = 8 << 10;
const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];
const ASSETS: [&str; 9] = [
    "application/font",
    "application/javascript",
    "application/wasm",
    "audio/",
    "font/",
    "image/",
    "text/css",
    "text/javascript",
    "video/",
];

/// The members of a comma-separated header, over all its lines.
pub fn members<'a>(headers: &'a HeaderMap, name: &HeaderName) -> impl DoubleEndedIterator<Item = &'a [u8]> + use<'a> {
    headers
        .get_all(name)
        .into_iter()
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b','))
        .map(<[u8]>::trim_ascii)
}

/// Those members that are not empty, in lower case.
pub fn list(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = String> {
    members(headers, &name).filter(|member| !member.is_empty()).map(|text| String::from_utf8_lossy(text).to_lowercase())
}

pub fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()
}

/// Whether a request has only the headers that a browser sends for any link. Most have, and need not be searched for
/// conditions, credentials, a proxy's claims and the like.
pub fn are_everyday(request: &HeaderMap) -> bool {
    request.iter().all(|(name, value)| match name.as_str() {
        "connection" => value.as_bytes().eq_ignore_ascii_case(b"keep-alive"),
        _ => is_everyday(name),
    })
}

pub fn is_everyday(name: &HeaderName) -> bool {
    let name = name.as_str();
    name.starts_with("sec-")
        || name.starts_with("accept")
        || matches!(name, "host" | "user-agent" | "cookie" | "referer" | "upgrade-insecure-requests")
        || matches!(name, "cache-control" | "pragma" | "priority" | "dnt" | "save-data" | "purpose" | "from")
}

/// A number of seconds as a header's value. Those of the first hour are made once, and cost nothing to copy.
pub fn seconds(count: u64) -> HeaderValue {
    static COMMON: LazyLock<Vec<HeaderValue>> =
        LazyLock::new(|| (0..4096).map(|count: u32| HeaderValue::from_static(count.to_string().leak())).collect());
    usize::try_from(count).ok().and_then(|at| COMMON.get(at)).map_or_else(|| count.into(), Clone::clone)
}

/// Removes what speaks of one connection only. A WebSocket's offer stays; other protocols, h2c above all, would
/// carry requests past the cache unseen.
pub fn strip_hop_by_hop(headers: &mut HeaderMap) {
    if !headers.keys().any(|name| HOP_BY_HOP.contains(&name.as_str())) {
        return;
    }
    let websocket = headers.remove(header::UPGRADE).filter(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket"));
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    let named: Vec<String> = list(headers, header::CONNECTION).collect();
    for name in named.iter().map(String::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
    if let Some(protocol) = websocket {
        headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
        headers.insert(header::UPGRADE, protocol);
    }
}

/// A copy that shares no buffer. Parsed values are slices of a connection's whole read buffer, which nothing
/// long-lived may keep alive.
pub fn detached(value: &HeaderValue) -> HeaderValue {
    HeaderValue::from_bytes(value.as_bytes()).expect("the bytes were a header value already")
}

/// The content type in lower case, without its parameters.
pub fn media_type(headers: &HeaderMap) -> String {
    let found = list(headers, header::CONTENT_TYPE).next().unwrap_or_default();
    found.split(';').next().unwrap_or_default().trim().to_owned()
}

/// Whether a response is an image, font, style sheet or the like. Its type says so, never its URL.
pub fn is_asset(headers: &HeaderMap) -> bool {
    let found = media_type(headers);
    ASSETS.iter().any(|kind| found.starts_with(kind))
}

pub fn is_event_stream(headers: &HeaderMap) -> bool {
    matches!(&*media_type(headers), "text/event-stream" | "multipart/x-mixed-replace")
}

pub fn sets_cookie(headers: &HeaderMap) -> bool {
    headers.contains_key(header::SET_COOKIE) || headers.contains_key("set-cookie2")
}

/// Whether a response is an HTML page. It is asked of every hit, so it allocates nothing.
pub fn is_html(headers: &HeaderMap) -> bool {
    let start = headers.get(header::CONTENT_TYPE).and_then(|kind| kind.as_bytes().get(..9));
    start.is_some_and(|start| start.eq_ignore_ascii_case(b"text/html"))
}

pub fn cache_control(headers: &HeaderMap) -> CacheControl {
    CacheControl::of(headers.get_all(header::CACHE_CONTROL).into_iter().map(HeaderValue::as_bytes))
}
