//! The PURGE method, as Varnish plugins send it.

use http::StatusCode;
use regex::RegexBuilder;

use super::{Answer, Request};
use crate::{
    reason::Reason,
    setup::Setup,
    store::{Cause, Selector, Store},
};

const MOST_REGEX_BYTES: usize = 1 << 20;

pub fn purge(store: &Store, setup: &Setup, request: &Request) -> Answer {
    let refuse = |status, text| Answer::own(status, text, Reason::BadRequest);
    // Behind a proxy that is not named, everybody comes from that proxy's address.
    if request.untrusted_relay || !setup.requests.purge_from.contains(request.client) {
        return refuse(StatusCode::FORBIDDEN, "This address is not in purge_from.\n");
    }
    let (host, target) = (request.host(), request.key.target.clone());
    let by_pattern =
        request.head.headers.get("x-purge-method").is_some_and(|way| way.as_bytes().eq_ignore_ascii_case(b"regex"));
    let selector = if by_pattern {
        let Ok(targets) = RegexBuilder::new(&format!("^(?:{target})")).size_limit(MOST_REGEX_BYTES).build() else {
            return refuse(StatusCode::BAD_REQUEST, "The path is not a regular expression, or too complex a one.\n");
        };
        Selector::Matching { host, targets }
    } else {
        Selector::Url { host, target }
    };
    let count = store.purge(selector, &Cause::Purge);
    Answer::own(StatusCode::OK, format!("Purged {count}.\n"), Reason::Purged)
}
