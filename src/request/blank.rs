//! The cookies that we give strangers ourselves, where the application gives every one of them a session.
//!
//! A visitor gets a real session from the first request that passes through. While that session has only looked at
//! pages that leave it blank, the visitor also holds a *blank mark*, and goes on getting the shared pages. The mark is
//! a cookie, so it holds on every node and across a restart.

use http::{HeaderMap, HeaderValue, StatusCode, header};
use mapping::{Anonymous, Strangers};

use super::{Answer, Request, cookies::blank_mark};
use crate::{
    message::{cookies, headers::is_asset, stand_in},
    reason::Reason,
    site::{BLANK_MARK, Site},
    store::Page,
};

const ATTRIBUTES: &str = "Path=/; HttpOnly; SameSite=Lax";
const YEAR: u32 = 365 * 86_400;

/// Adds our cookies to an answer.
pub fn set_cookies(site: &Site, request: &Request, answer: &mut Answer) {
    let Some(strangers) = &site.mapping.strangers else { return };
    let lines = match answer.page.as_ref().filter(|_| answer.reason != Reason::Shadow) {
        Some(page) => for_page(site, request, page),
        None => Vec::from_iter(mark(site, strangers, request, answer).and_then(|line| line.try_into().ok())),
    };
    lines.into_iter().for_each(|line| _ = answer.response.headers_mut().append(header::SET_COOKIE, line));
}

/// The `Set-Cookie` lines that a visitor gets with a stored page.
pub fn for_page(site: &Site, request: &Request, page: &Page) -> Vec<HeaderValue> {
    match &site.mapping.strangers {
        Some(strangers) if page.mapped && page.is_shared() && site.route(page.route).blank_session => {
            token_cookies(strangers, &request.head.headers).filter_map(|line| line.try_into().ok()).collect()
        }
        _ => Vec::new(),
    }
}

/// A stand-in for each token cookie that scripts may read, and that the visitor lacks.
fn token_cookies(strangers: &Strangers, request: &HeaderMap) -> impl Iterator<Item = Vec<u8>> {
    let readable = strangers.token_cookies.iter().filter_map(|(name, attributes)| Some((name, attributes.as_ref()?)));
    let lacking = readable.filter(|(name, _)| !cookies::sent(request).any(|pair| pair.name == **name));
    lacking.map(|(name, attributes)| {
        [name.as_bytes(), b"=", &stand_in::for_cookie(), b"; ", attributes.as_bytes()].concat()
    })
}

/// The line that gives, renews or takes away the mark, after a request that the origin answered.
fn mark(site: &Site, strangers: &Strangers, request: &Request, answer: &Answer) -> Option<String> {
    let (sent, response) = (&request.head.headers, answer.response.headers());
    if request.is_logged_in() || !leaves_blank(site, strangers, request, answer) {
        return request.cookies.marked.then(|| format!("{BLANK_MARK}=; Max-Age=0; {ATTRIBUTES}"));
    }
    let due = blank_mark(site, cookies::after(sent, response))?;
    (blank_mark(site, cookies::sent(sent)).as_ref() != Some(&due))
        .then(|| format!("{BLANK_MARK}={due}; Max-Age={YEAR}; {ATTRIBUTES}"))
}

fn leaves_blank(site: &Site, strangers: &Strangers, request: &Request, answer: &Answer) -> bool {
    let (status, headers) = (answer.response.status(), answer.response.headers());
    let is_known_page = || {
        let is_shared = request.route_id().is_some_and(|id| site.route(id).anonymous != Anonymous::Never);
        (is_shared && answer.reason != Reason::Parameter) || strangers.blank_pages.contains(request.head.uri.path())
    };
    request.head.method.is_safe()
        && match status {
            StatusCode::OK => is_asset(headers) || is_known_page(),
            StatusCode::NOT_MODIFIED | StatusCode::PARTIAL_CONTENT | StatusCode::NOT_FOUND => true,
            _ => false,
        }
}
