//! The fill of a request whose page may be stored, but is not there or not fresh.

use std::{sync::Arc, time::Instant};

use super::{Answer, Handler, Request, Step, respond::respond};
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
    Ok(match handler.filler.fill(setup, order, permit, request.deadline(setup)).await? {
        // Only what may be stored is safe to ask for twice: a link that logs in works once.
        Filled::Page(page, _) if request.would_lose_tracking(&page.headers) => Step::Pass(Reason::Tracking),
        Filled::Page(page, reason) => {
            let (response, _) = respond(&request.head, &page, Instant::now());
            Step::Deliver(Answer { page: Some(page), ..Answer::new(response, reason) })
        }
        Filled::Through(response, reason) => Step::Deliver(Answer::new(response, reason)),
    })
}
