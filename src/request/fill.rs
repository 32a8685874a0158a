//! The fill of a request whose page may be stored, but is not there or not fresh.

use std::{sync::Arc, time::Instant};

use http::{StatusCode, header};

use super::{Answer, Handler, Request, Step, look_up::found_fresh, respond::respond};
use crate::{
    fill::{Filled, Order, WritePermit},
    message::headers::sets_cookie,
    origin,
    reason::Reason,
    setup::Setup,
};

/// A page that is only in doubt may yet be kept by its checks, which are quicker than a render.
pub async fn fill(
    handler: &Handler,
    setup: &Arc<Setup>,
    request: &Request,
    order: Order,
    permit: Option<WritePermit>,
) -> Result<Step, origin::Error> {
    if permit.is_some()
        && handler.store.await_checks(&order.key, &request.head.headers).await
        && let Some(step) = found_fresh(handler, setup, request)
    {
        return Ok(step);
    }
    tracing::debug!(locked = permit.is_some(), "fill");
    handler.observers.miss(request, &order.key);
    Ok(after(request, handler.filler.fill(setup, order, permit, request.deadline(setup)).await?))
}

/// With the stream lost or late, every mapped request needs the origin. They are bounded and shared as fills are.
pub async fn late(
    handler: &Handler,
    setup: &Arc<Setup>,
    request: &Request,
    order: Order,
) -> Result<Step, origin::Error> {
    tracing::debug!("late: the binlog stream is behind");
    Ok(after(request, handler.filler.render_late(setup, order, request.arrived, request.deadline(setup)).await?))
}

/// A fill's answer goes to its visitor, unless what the fill left out of their request may have mattered.
fn after(request: &Request, filled: Filled) -> Step {
    match filled {
        Filled::Page { page, .. } if request.would_lose_tracking(&page.headers) => Step::Pass(Reason::Tracking),
        Filled::Page { page, .. } if page.mapped && !page.variant.suits(&request.head.headers) => {
            Step::PassInTurn(Reason::Vary)
        }
        Filled::Page { page, reason, own_cookies } => {
            let (mut response, _) = respond(request, &page, Instant::now());
            own_cookies.into_iter().for_each(|line| _ = response.headers_mut().append(header::SET_COOKIE, line));
            Step::Deliver(Answer { page: Some(page), ..Answer::new(response, reason) })
        }
        Filled::Withheld(reason) => Step::PassInTurn(reason),
        Filled::Through(response, reason) => {
            let (status, sets_cookie) = (response.status(), sets_cookie(response.headers()));
            // Anything else is not asked for twice, since a link that logs in works only once.
            let was_turned_away = matches!(status.as_u16(), 401 | 403 | 406 | 429 | 451);
            let would_replace_cookies = sets_cookie && request.cookies.harmless;
            let lost_campaign = status == StatusCode::OK && !sets_cookie && request.is_tracked();
            let was_plain = request.route.is_some() && !request.is_logged_in();
            if was_plain && (was_turned_away || would_replace_cookies || lost_campaign) {
                Step::PassInTurn(reason)
            } else {
                Step::Deliver(Answer::new(response, reason))
            }
        }
    }
}
