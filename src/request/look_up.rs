//! The look-up: finds the visitor's page in the store, or says which state the request goes to instead.

use std::{sync::Arc, time::Instant};

use http::{Method, header};
use mapping::Session;

use super::{Answer, Handler, Request, Step, purge::purge, respond::respond};
use crate::{fill::Order, reason::Reason, setup::Setup, store::Page};

/// After waiting for this many fills that left nothing for it, a request asks the origin itself.
const MOST_WAITS: usize = 3;

/// The first look-up of a request. A hit matches no route: the page itself says whom it is for.
pub fn look_up(handler: &Handler, setup: &Arc<Setup>, request: &mut Request) -> Step {
    if let Some((status, text)) = request.fault(setup) {
        return Step::Deliver(Answer::own(status, text, Reason::BadRequest));
    }
    let (now, bypass) = (request.arrived, request.bypass());
    if !setup.shadow
        && bypass.is_none()
        && let Some(page) = stored(handler, setup, request, now).filter(|page| page.is_fresh(now))
        && !request.would_lose_tracking(&page.headers)
    {
        return Step::Deliver(hit(handler, request, page, now));
    }
    request.route = setup.site.find(&request.key.target);
    if request.head.method == "PURGE" {
        return Step::Deliver(purge(&handler.store, setup, request));
    }
    let refusal = bypass.or_else(|| refusal(handler, setup, request));
    let step = refusal.map_or_else(|| look_up_again(handler, setup, request, 0), Step::Pass);
    // A hit has told the policy already.
    if !matches!(step, Step::Deliver(_) | Step::Shadow(_)) {
        handler.observers.no_hit(&handler.store, setup, request);
    }
    step
}

/// The look-up of a request whose page may be stored, after it has waited for `waits` other fills.
pub fn look_up_again(handler: &Handler, setup: &Arc<Setup>, request: &Request, waits: usize) -> Step {
    let now = Instant::now();
    if request.route.is_some() && !handler.freshness.is_current(now) {
        return Step::Late;
    }
    let found = stored(handler, setup, request, now);
    let order = |expired| request.order(expired);
    if let Some(page) = found.clone() {
        if page.is_fresh(now) {
            return fresh(handler, setup, request, page, now);
        } else if page.is_within(page.life.while_revalidating, now) && !setup.shadow && !request.is_logged_in() {
            handler.filler.fill_behind(setup, order(found));
            return match fresh(handler, setup, request, page, now) {
                Step::Deliver(answer) => Step::Deliver(Answer { reason: Reason::Stale, ..answer }),
                step => step,
            };
        }
    }
    if request.head.method == Method::HEAD {
        return Step::Pass(Reason::Head);
    } else if request.head.headers.contains_key(header::RANGE) {
        return Step::Pass(Reason::Range);
    }
    miss(handler, setup, request, order(found), waits)
}

/// Decides whether a request for a page that is not there passes, waits for another's fill, or fills.
fn miss(handler: &Handler, setup: &Setup, request: &Request, order: Order, waits: usize) -> Step {
    let refused = handler.filler.last_refusal(&order.key);
    // What is unlikely to be stored should reach the application with nothing taken out.
    if let Some(reason) = refused.filter(|_| order.expired.is_none() && (order.route.is_none() || request.is_tracked()))
    {
        return Step::Pass(reason);
    }
    let never_fresh = order.expired.as_ref().is_some_and(|page| page.life.fresh.is_zero());
    let useless_to_wait = refused.is_some() || never_fresh || setup.shadow || waits == MOST_WAITS;
    if useless_to_wait {
        return Step::Fill { order: Box::new(order), permit: None };
    }
    match handler.filler.lock(&order.key) {
        Err(leader) => Step::Wait { leader, waits },
        Ok(permit) => {
            // The last holder of the lock may have stored the page since we looked.
            let now = Instant::now();
            match stored(handler, setup, request, now).filter(|page| page.is_fresh(now)) {
                Some(page) => fresh(handler, setup, request, page, now),
                None => Step::Fill { order: Box::new(order), permit: Some(permit) },
            }
        }
    }
}

/// The page that this visitor may be given, fresh or expired.
pub fn stored(handler: &Handler, setup: &Setup, request: &Request, now: Instant) -> Option<Arc<Page>> {
    let trusted =
        |page: &Arc<Page>| page.generation == setup.generation && (!page.mapped || handler.freshness.is_current(now));
    let find = |key| handler.store.get(key, &request.head.headers).filter(trusted);
    let shared = find(&request.key).filter(|page| page.audience >= request.cookies.audience());
    if shared.as_ref().is_some_and(|page| page.is_fresh(now)) {
        return shared;
    }
    request.personal_key().as_ref().and_then(find).or(shared)
}

/// Why this visitor's page may not be stored now.
fn refusal(handler: &Handler, setup: &Setup, request: &Request) -> Option<Reason> {
    let (logged_in, unknown_cookie) = (request.is_logged_in(), request.cookies.unknown);
    let Some(id) = request.route_id() else { return (logged_in || unknown_cookie).then_some(Reason::Cookie) };
    let keyed_by_all_cookies = logged_in && setup.site.route(id).session == Session::Personal;
    if unknown_cookie && !keyed_by_all_cookies {
        return Some(Reason::Cookie);
    }
    handler.filler.route_refusal(setup, id, logged_in).filter(|reason| *reason != Reason::Binlog)
}

fn fresh(handler: &Handler, setup: &Setup, request: &Request, page: Arc<Page>, now: Instant) -> Step {
    if request.would_lose_tracking(&page.headers) {
        Step::Pass(Reason::Tracking)
    } else if setup.shadow {
        Step::Shadow(page)
    } else {
        Step::Deliver(hit(handler, request, page, now))
    }
}

fn hit(handler: &Handler, request: &Request, page: Arc<Page>, now: Instant) -> Answer {
    tracing::debug!(shared = page.is_shared(), "look up: a hit");
    handler.observers.hit(&handler.store, request, &page);
    let (response, content) = respond(&request.head, &page, now);
    let mirror = request.takes_mirror().then(|| handler.store.mirror(&page, content).cloned()).flatten();
    let reason = if page.is_shared() { Reason::Shared } else { Reason::Personal };
    Answer { response, reason, page: Some(page), mirror }
}
