//! The last step of every request but a [verbatim hit](super::hit): its answer is labelled, counted and logged.

use std::{
    sync::Arc,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Instant,
};

use http::{
    Method, Response,
    header::{self, Entry},
};
use hyper::body::Body as _;

use super::{Answer, Handler, Request, blank, look_up::stored, record::record, respond::respond};
use crate::{
    counters::UNMAPPED,
    eviction::RouteId,
    message::{
        body::{Body, whole},
        cookies,
        headers::sets_cookie,
    },
    origin,
    reason::{CACHE_STATUS, Reason},
    setup::Setup,
    store::Page,
};

pub fn deliver(handler: &Handler, setup: &Setup, request: &mut Request, mut answer: Answer) -> Response<Body> {
    blank::set_cookies(&setup.site, request, &mut answer);
    let Answer { mut response, reason, page, .. } = answer;
    if request.head.method == Method::HEAD && matches!(response.body(), Body::Whole(_)) {
        *response.body_mut() = whole("");
    }
    let length = response.body().size_hint().exact();
    let (route, is_view) =
        record(setup, request, page.as_deref(), reason, response.status(), response.headers(), length);
    if !reason.is_hit() {
        cookies::set(response.headers()).for_each(|cookie| setup.site.trials.origin_sets(&cookie.name));
        warn_of_redirect_loop(request, &response);
        if is_view && reason.cure().is_some() {
            handler.obstacles.count(reason, culprit(setup, request, route, reason, &response));
        }
    }
    // Ours comes after the status of any cache behind us.
    match response.headers_mut().entry(CACHE_STATUS) {
        Entry::Occupied(mut blank) if blank.get().is_empty() => drop(blank.insert(reason.header())),
        Entry::Occupied(mut theirs) => theirs.append(reason.header()),
        Entry::Vacant(place) => _ = place.insert(reason.header()),
    }
    if let Some(front) = handler.front.as_ref().filter(|_| route.is_some()) {
        let watched = matches!(reason, Reason::Shared | Reason::Stored) && handler.freshness.is_current(Instant::now());
        let held = page.filter(|page| {
            watched
                && page.nonces.is_none()
                && !sets_cookie(response.headers())
                && !setup.shadow
                && handler.store.holds(page)
        });
        front.label(response.headers_mut(), held.as_deref());
    }
    response
}

/// What to blame for a page view that was no hit: a name, and never a value.
fn culprit(
    setup: &Setup,
    request: &mut Request,
    route: Option<RouteId>,
    reason: Reason,
    response: &Response<Body>,
) -> String {
    let named = |name: &str| format!("cookie {}", mapping::known::family(name).chars().take(48).collect::<String>());
    let of_cause = match reason {
        Reason::SetCookie => cookies::set(response.headers()).next().map(|cookie| named(&cookie.name)),
        Reason::Cookie | Reason::Header | Reason::Parameter | Reason::Unmapped => request.selected.culprit.take(),
        _ => None,
    };
    let route = route.map_or(UNMAPPED, |route| setup.site.route(route).route.as_str());
    of_cause
        .unwrap_or_else(|| if request.is_logged_in() { format!("{route}, with a session") } else { route.to_owned() })
}

/// Behind a TLS proxy that is not named, the origin is told that every request is plain HTTP, and may send each
/// visitor back to the URL that they asked for.
fn warn_of_redirect_loop(request: &Request, response: &Response<Body>) {
    static LOOPS: AtomicU64 = AtomicU64::new(0);
    let Some(location) =
        response.headers().get(header::LOCATION).filter(|_| request.untrusted_relay && !request.peer.secure)
    else {
        return;
    };
    let secure = format!("https://{}{}", request.host().unwrap_or_default(), request.head.uri.path());
    let is_loop = location
        .as_bytes()
        .split(|byte| *byte == b'?')
        .next()
        .is_some_and(|url| url.eq_ignore_ascii_case(secure.as_bytes()));
    if is_loop && (LOOPS.fetch_add(1, Relaxed) + 1).is_power_of_two() {
        tracing::warn!(
            "the application redirects a request to its own URL in https, which loops if {0} is a proxy that ends TLS; \
             add {0} to trusted_proxies, so that its X-Forwarded-Proto is passed on",
            request.peer.address
        );
    }
}

/// The answer to a request that went to the origin. If the origin failed, an old page may stand in for its error.
pub fn instead_of_failure(
    handler: &Handler,
    setup: &Setup,
    request: &Request,
    outcome: Result<Answer, origin::Error>,
) -> Answer {
    let answer = outcome.unwrap_or_else(|error| Answer::failure(&error));
    let failed = matches!(answer.response.status().as_u16(), 500 | 502..=504) && !answer.reason.is_hit();
    if !failed || request.bypass().is_some() || request.selected.culprit.is_some() || setup.shadow {
        return answer;
    }
    let now = Instant::now();
    old_page(handler, setup, request, now)
        .map_or(answer, |page| Answer::new(respond(request, &page, now).0, Reason::StaleIfError))
}

/// An expired page, or, if the operator opts in, one that a write has or may have outdated.
fn old_page(handler: &Handler, setup: &Setup, request: &Request, now: Instant) -> Option<Arc<Page>> {
    let expired = stored(handler, setup, request, now).filter(|page| page.is_within(page.life.if_error, now));
    expired.or_else(|| {
        let (key, headers) = (&request.key, &request.head.headers);
        let lately_current = handler.freshness.lag(now) < setup.requests.serve_dropped_on_error;
        let unwatched =
            handler.store.get(key, headers).filter(|page| page.mapped && page.is_fresh(now) && lately_current);
        let page = unwatched.or_else(|| handler.store.recently_dropped(key, headers))?;
        (page.generation == setup.generation && request.may_share(&page)).then_some(page)
    })
}
