//! The fill of a request whose page may be stored, but is not there or not fresh.

use std::{sync::Arc, time::Instant};

use http::{Method, header};

use super::{Answer, Handler, Request, Step, pass::pass, respond::respond};
use crate::{
    fill::{Filled, Order, WritePermit},
    origin,
    reason::Reason,
    setup::Setup,
};

pub async fn fill(
    handler: &Handler,
    setup: &Arc<Setup>,
    request: &Request,
    order: Order,
    permit: Option<WritePermit>,
) -> Result<Step, origin::Error> {
    tracing::debug!(locked = permit.is_some(), "fill");
    handler.observers.miss(request, &order.key);
    Ok(after(request, handler.filler.fill(setup, order, permit, request.deadline(setup)).await?))
}

/// With the stream lost or late, every mapped request needs the origin. They are bounded and shared as fills are.
pub async fn late(handler: &Handler, setup: &Arc<Setup>, request: &mut Request) -> Result<Step, origin::Error> {
    tracing::debug!("late: the binlog stream is behind");
    let (order, deadline) = (request.order(None), request.deadline(setup));
    let wants_part = request.head.method == Method::HEAD || request.head.headers.contains_key(header::RANGE);
    if wants_part || (request.is_tracked() && handler.filler.last_refusal(&order.key).is_some()) {
        let _turn = handler.filler.turn(deadline).await?;
        return Ok(Step::Deliver(pass(handler, setup, request, Reason::Binlog).await?));
    }
    Ok(after(request, handler.filler.render_late(setup, order, request.arrived, deadline).await?))
}

fn after(request: &Request, filled: Filled) -> Step {
    match filled {
        // Only what may be stored is safe to ask for twice: a link that logs in works once.
        Filled::Page(page, _) if request.would_lose_tracking(&page.headers) => Step::Pass(Reason::Tracking),
        Filled::Page(page, reason) => {
            let (response, _) = respond(&request.head, &page, Instant::now());
            Step::Deliver(Answer { page: Some(page), ..Answer::new(response, reason) })
        }
        Filled::Through(response, reason) => Step::Deliver(Answer::new(response, reason)),
    }
}
