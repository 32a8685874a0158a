//! Asking the origin for a page, and the hash by which two renders of it are compared.

use std::borrow::Cow;

use bytes::Bytes;
use http::{HeaderMap, Method, Response, StatusCode};
use mapping::Mask;

use super::throwaway;
use crate::{
    eviction::RouteId,
    message::{body::Paced, cookies, headers::is_html, nonces},
    origin::{self, Upload},
    setup::Setup,
    site::Site,
    store::{Key, Page},
};

/// A page that was rendered only to be compared with a stored one.
pub struct Rerender {
    pub digest: [u8; 16],
    pub body: Bytes,
    sets_only_strangers_cookies: bool,
}

impl Rerender {
    /// Whether its visitor would have lost nothing by getting the stored page.
    pub fn is_like(&self, page: &Page) -> bool {
        self.digest == page.digest && self.sets_only_strangers_cookies
    }
}

pub async fn render(
    setup: &Setup,
    route: Option<RouteId>,
    key: &Key,
    headers: &HeaderMap,
) -> Result<Response<Paced>, origin::Error> {
    let target = key.target.parse().map_err(origin::Error::failed)?;
    let response = setup.origin.send(&Method::GET, &target, headers, Upload::default()).await?;
    if route.is_some() || is_html(response.headers()) {
        setup.counters(route).count_render();
    }
    Ok(response)
}

/// Renders a page as its fill did, and stores nothing. `None` if the origin fails.
pub async fn render_again(setup: &Setup, route: Option<RouteId>, key: &Key, headers: &HeaderMap) -> Option<Rerender> {
    let get = async |headers: &HeaderMap| {
        let (head, body) = render(setup, route, key, headers).await.ok()?.into_parts();
        let body = body.read(setup.fills.max_page_size).await.ok()?.ok()?;
        (!is_failure(head.status)).then_some((head, body))
    };
    let (mut head, mut body) = get(headers).await?;
    let sets_only_strangers_cookies =
        route.is_some_and(|route| sets_only_strangers_cookies(&setup.site, route, &head.headers));
    if let Some(strangers) = route.and_then(|route| setup.site.strangers_of(route)) {
        let set = cookies::take_set(&mut head.headers, |cookie| throwaway::is_thrown_away(strangers, cookie));
        if throwaway::needs_second_request(strangers, &set, &head.headers, &body) {
            (head, body) = get(&throwaway::second_request(headers, &set)).await?;
        }
    }
    Some(Rerender {
        digest: digest(setup, route, head.status, &head.headers, &body),
        body,
        sets_only_strangers_cookies,
    })
}

/// Whether a response sets no cookie but those that its route's shared pages do without, or pass on.
pub fn sets_only_strangers_cookies(site: &Site, route: RouteId, response: &HeaderMap) -> bool {
    let strangers = site.strangers_of(route);
    let is_known = |cookie| {
        strangers.is_some_and(|strangers| {
            throwaway::is_thrown_away(strangers, &cookie) || throwaway::is_constant(strangers, &cookie)
        })
    };
    cookies::set(response).all(is_known)
}

/// The hash of a response as the origin sent it, less its route's noise, tokens and nonces.
pub fn digest(setup: &Setup, route: Option<RouteId>, status: StatusCode, headers: &HeaderMap, body: &[u8]) -> [u8; 16] {
    let masks: &[Mask] = route.map_or(&[], |route| &setup.site.route(route).masks);
    let nonces: Vec<_> = nonces::named(headers).filter(|_| route.is_some()).collect();
    let without_nonces =
        |text| nonces.iter().fold(Cow::Borrowed(text), |text, nonce| nonces::replaced(&text, nonce, b"").into());
    let lines: Vec<_> = headers.iter().map(|(name, value)| (name.as_str(), without_nonces(value.as_bytes()))).collect();
    mapping::digest(status.as_u16(), lines.iter().map(|(name, value)| (*name, &**value)), &without_nonces(body), masks)
}

/// Whether a status speaks of the origin's trouble, and not of the page.
pub fn is_failure(status: StatusCode) -> bool {
    status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS
}
