//! The last step of every request: its answer is labelled, counted and logged.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use http::{Method, Response};

use super::{Answer, Handler, Request, look_up::stored, respond::respond};
use crate::{
    message::body::{Body, whole},
    origin,
    reason::{CACHE_STATUS, Reason},
    setup::Setup,
    store::Page,
};

pub fn deliver(handler: &Handler, setup: &Setup, request: &mut Request, answer: Answer) -> Response<Body> {
    let Answer { mut response, reason, page, .. } = answer;
    tracing::debug!(status = response.status().as_u16(), reason = reason.label(), "deliver");
    let route = request.route_id().or_else(|| page.as_ref()?.mapped_route());
    let saved = page.as_ref().filter(|_| reason.is_hit()).map_or(Duration::ZERO, |page| page.cost);
    setup.counters(route).count(reason, saved);
    // Ours comes after the status of any cache behind us.
    response.headers_mut().append(CACHE_STATUS, reason.header());
    if request.head.method == Method::HEAD && matches!(response.body(), Body::Whole(_)) {
        *response.body_mut() = whole("");
    }
    if let Some(front) = handler.front.as_ref().filter(|_| route.is_some()) {
        let watched = matches!(reason, Reason::Shared | Reason::Stored) && handler.freshness.is_current(Instant::now());
        let held = page.filter(|page| watched && !setup.shadow && handler.store.holds(page));
        front.label(response.headers_mut(), held.as_deref());
    }
    if let Some(entry) = request.log_entry.take() {
        entry.end(&response, reason);
    }
    response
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
    if !failed || request.bypass().is_some() || setup.shadow {
        return answer;
    }
    let now = Instant::now();
    old_page(handler, setup, request, now)
        .map_or(answer, |page| Answer::new(respond(&request.head, &page, now).0, Reason::StaleIfError))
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
        (page.generation == setup.generation && page.audience >= request.cookies.audience()).then_some(page)
    })
}
