//! What every response leaves behind: a count, and a line in the access log.

use std::time::Duration;

use http::{HeaderMap, Method, StatusCode};

use super::Request;
use crate::{eviction::RouteId, message::headers::is_html, reason::Reason, setup::Setup, store::Page};

/// Counts and logs a response. Gives the route that it counts for, and whether it is a page view.
#[inline]
pub fn record(
    setup: &Setup,
    request: &mut Request,
    page: Option<&Page>,
    reason: Reason,
    status: StatusCode,
    headers: &HeaderMap,
    length: Option<u64>,
) -> (Option<RouteId>, bool) {
    tracing::debug!(status = status.as_u16(), reason = reason.label(), "deliver");
    let route = request.route_id().or_else(|| page?.mapped_route());
    let saved = page.filter(|_| reason.is_hit()).map_or(Duration::ZERO, |page| page.cost);
    let is_view = request.head.method == Method::GET && (route.is_some() || is_html(headers));
    setup.counters(route).count(reason, saved, is_view);
    if let Some(entry) = request.log_entry.take() {
        entry.end(status, length, reason);
    }
    (route, is_view)
}
