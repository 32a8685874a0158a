//! A fill on a route that gives every stranger a session. That session is thrown away: its cookies are taken out of
//! the page, and its tokens are replaced by stand-ins.

use std::ops::Range;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use mapping::Strangers;
use memchr::memmem;
use percent_encoding::percent_decode;

use crate::message::{
    cookies::{self, Pair},
    stand_in,
};

/// A shorter cookie value could stand in a page by chance, and is no session's id.
const SHORTEST_SECRET: usize = 8;

/// Whether the prober saw the application give strangers this cookie, and it need not reach them.
pub fn is_thrown_away(strangers: &Strangers, cookie: &Pair) -> bool {
    let name = &*cookie.name;
    strangers.sessions.contains(name)
        || strangers.token_cookies.contains_key(name)
        || strangers.dropped_cookies.contains(name)
}

/// Whether every stranger is given this very cookie.
pub fn is_constant(strangers: &Strangers, cookie: &Pair) -> bool {
    let fingerprint = strangers.constant_cookies.get(&*cookie.name);
    fingerprint.is_some_and(|known| *known == Strangers::fingerprint(&String::from_utf8_lossy(cookie.value)))
}

/// The values of the session and token cookies that these `Set-Cookie` lines set, as sent and decoded.
pub fn secrets(strangers: &Strangers, lines: &[HeaderValue]) -> Vec<Vec<u8>> {
    let pairs = lines.iter().map(Pair::set_by).filter(|pair| !strangers.dropped_cookies.contains(&*pair.name));
    let values = pairs.flat_map(|pair| [pair.value.to_vec(), percent_decode(pair.value).collect()]);
    values.filter(|value| value.len() >= SHORTEST_SECRET).collect()
}

/// Whether a response still holds any of the secrets.
pub fn shows(secrets: &[Vec<u8>], headers: &HeaderMap, body: &[u8]) -> bool {
    let texts = || headers.values().map(HeaderValue::as_bytes).chain([body]);
    secrets.iter().any(|secret| texts().any(|text| memmem::find(text, secret).is_some()))
}

/// Whether the spans hold more than one text. Some may then be text that a user posted to look like a token.
pub fn are_mixed(body: &[u8], spans: &[Range<usize>]) -> bool {
    spans.iter().any(|span| body[span.clone()] != body[spans[0].clone()])
}

/// Leaves out the spans whose text another stranger's page has too, and which are therefore no tokens.
pub fn keep_own(body: &[u8], spans: &mut Vec<Range<usize>>, others_page: &[u8]) {
    spans.retain(|span| memmem::find(others_page, &body[span.clone()]).is_none());
}

/// The body with stand-ins in these spans. `None` if a token is too short for one.
pub fn with_stand_ins(body: &Bytes, tokens: &[Range<usize>]) -> Option<Bytes> {
    if tokens.is_empty() {
        return Some(body.clone());
    }
    let mut shared = body.to_vec();
    for span in tokens {
        let stand_in = Some(stand_in::of(&body[span.clone()])).filter(|stand_in| stand_in::is_one(stand_in))?;
        shared[span.clone()].copy_from_slice(&stand_in);
    }
    Some(shared.into())
}

/// The request with which the throwaway session asks for the page again.
pub fn second_request(first: &HeaderMap, set: &[HeaderValue]) -> HeaderMap {
    let (mut second, response) =
        (first.clone(), set.iter().map(|line| (http::header::SET_COOKIE, line.clone())).collect());
    cookies::follow(&mut second, &response);
    second
}

/// Whether a new session's first page holds its id outside the tokens. Servlet containers write it into links, until
/// the cookie has come back.
pub fn needs_second_request(strangers: &Strangers, set: &[HeaderValue], headers: &HeaderMap, body: &Bytes) -> bool {
    let secrets = secrets(strangers, set);
    shows(&secrets, headers, body)
        && with_stand_ins(body, &strangers.tokens(body)).is_none_or(|shared| shows(&secrets, headers, &shared))
}
