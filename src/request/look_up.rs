//! The look-up: finds the visitor's page in the store, or says which state the request goes to instead.

use std::{sync::Arc, time::Instant};

use super::{
    Answer, Handler, Request, Step, exchange,
    hit::Hit,
    purge::purge,
    select::{Selection, reason_for, select},
};
use crate::{fill::Order, reason::Reason, setup::Setup, store::Page};

/// After waiting for this many fills that left nothing for it, a request asks the origin itself.
const MOST_WAITS: usize = 3;

/// The first look-up of a request. Most hits match no route: the page itself says whom it is for.
pub fn look_up(handler: &Handler, setup: &Arc<Setup>, request: &mut Request) -> Step {
    if let Some((status, text)) = request.fault(setup) {
        return Step::Deliver(Answer::own(status, text, Reason::BadRequest));
    }
    let (now, bypass) = (request.arrived, request.bypass());
    if !setup.shadow
        && bypass.is_none()
        && let Some(page) = stored(handler, setup, request, now).filter(|page| page.is_fresh(now))
        && !request.would_lose_tracking(&page.headers)
        && (!page.mapped || request.needs_no_selection(&setup.site, page.route))
    {
        return Step::Hit(Hit::new(handler, setup, request, page, now));
    }
    let step = match bypass {
        Some(reason) => bypassing(handler, setup, request, reason),
        None => selecting(handler, setup, request),
    };
    // A hit has told the policy already.
    if !matches!(step, Step::Hit(_) | Step::Deliver(_) | Step::Shadow(_)) {
        handler.observers.no_hit(&handler.store, setup, request);
    }
    step
}

/// For a request that the store has no part in.
fn bypassing(handler: &Handler, setup: &Setup, request: &mut Request, reason: Reason) -> Step {
    request.route = setup.site.find(&request.key.target);
    if request.head.method == "PURGE" {
        Step::Deliver(purge(&handler.store, setup, request))
    } else if setup.site.mapping.strangers.as_ref().is_some_and(|strangers| exchange::may_need(strangers, request)) {
        Step::Exchange
    } else {
        Step::Pass(reason)
    }
}

/// For any other: its route says which page it wants, and whether that may be stored.
fn selecting(handler: &Handler, setup: &Arc<Setup>, request: &mut Request) -> Step {
    let selection = select(&setup.site, request);
    let logged_in = request.is_logged_in();
    let Some(route) = request.route_id() else {
        let has_cookies = logged_in || request.cookies.unknown || request.cookies.harmless;
        return if has_cookies { Step::Pass(Reason::Cookie) } else { look_up_again(handler, setup, request, 0) };
    };
    match (selection, handler.filler.route_refusal(setup, route, logged_in)) {
        (_, Some(reason @ (Reason::Route | Reason::Suspended))) => Step::Pass(reason),
        (Selection::Refused(reason), _) => Step::Pass(reason),
        (Selection::Keyed, _) => look_up_again(handler, setup, request, 0),
        (Selection::OnTrial(_), Some(late)) => Step::PassInTurn(late),
        (Selection::OnTrial(extras), None) if request.wants_part().is_some() => Step::Pass(reason_for(&extras[0])),
        (Selection::OnTrial(extras), None) => Step::Trial(extras),
    }
}

/// The look-up of a request whose page may be stored, after it has waited for `waits` other fills.
pub fn look_up_again(handler: &Handler, setup: &Arc<Setup>, request: &Request, waits: usize) -> Step {
    let now = Instant::now();
    let found = stored(handler, setup, request, now);
    if let Some(page) = found.clone() {
        if page.is_fresh(now) {
            return fresh(handler, setup, request, page, now);
        } else if page.is_within(page.life.while_revalidating, now) && !setup.shadow && !request.is_logged_in() {
            handler.filler.fill_behind(setup, request.order(&setup.site, found));
            return match fresh(handler, setup, request, page, now) {
                Step::Hit(hit) => Step::Hit(hit.stale()),
                step => step,
            };
        }
    }
    let is_late = request.route.is_some() && !handler.freshness.is_current(now);
    match request.wants_part() {
        Some(_) if is_late => Step::PassInTurn(Reason::Binlog),
        Some(reason) => Step::Pass(reason),
        None => miss(handler, setup, request, request.order(&setup.site, found), waits, is_late),
    }
}

/// Decides whether a request for a page that is not there passes, waits for another's fill, or fills.
fn miss(handler: &Handler, setup: &Setup, request: &Request, order: Order, waits: usize, is_late: bool) -> Step {
    // What is unlikely to be stored should reach the application with nothing taken out.
    match handler.filler.last_refusal(&order.key) {
        Some(reason) if order.route.is_some() && !order.is_personal() => return Step::PassInTurn(reason),
        Some(reason) if order.expired.is_none() && (order.route.is_none() || request.is_tracked()) => {
            return Step::Pass(reason);
        }
        Some(_) if !is_late => return Step::Fill { order: Box::new(order), permit: None },
        None if order.route.is_none() && order.expired.is_none() && request.is_tracked() && setup.site.has_mapping => {
            return Step::Pass(Reason::Tracking);
        }
        _ if is_late => return Step::Late(Box::new(order)),
        _ => {}
    }
    let never_fresh = order.expired.as_ref().is_some_and(|page| page.life.fresh.is_zero());
    if never_fresh || setup.shadow || waits == MOST_WAITS {
        return Step::Fill { order: Box::new(order), permit: None };
    }
    match handler.filler.lock(&order.key) {
        Err(leader) => Step::Wait { leader, waits },
        // The last holder of the lock may have stored the page since we looked.
        Ok(permit) => found_fresh(handler, setup, request)
            .unwrap_or_else(|| Step::Fill { order: Box::new(order), permit: Some(permit) }),
    }
}

/// The step of a request whose page is there and fresh by now.
pub fn found_fresh(handler: &Handler, setup: &Setup, request: &Request) -> Option<Step> {
    let now = Instant::now();
    let page = stored(handler, setup, request, now).filter(|page| page.is_fresh(now))?;
    Some(fresh(handler, setup, request, page, now))
}

/// The page that this visitor may be given, fresh or expired.
pub fn stored(handler: &Handler, setup: &Setup, request: &Request, now: Instant) -> Option<Arc<Page>> {
    let trusted =
        |page: &Arc<Page>| page.generation == setup.generation && (!page.mapped || handler.freshness.is_current(now));
    let find = |key| handler.store.get(key, &request.head.headers).filter(trusted);
    let shared = find(&request.key).filter(|page| request.may_share(page));
    if shared.as_ref().is_some_and(|page| page.is_fresh(now)) {
        return shared;
    }
    request.personal_key(&setup.site).as_ref().and_then(find).or(shared)
}

fn fresh(handler: &Handler, setup: &Setup, request: &Request, page: Arc<Page>, now: Instant) -> Step {
    if request.would_lose_tracking(&page.headers) {
        Step::Pass(Reason::Tracking)
    } else if setup.shadow {
        Step::Shadow(page)
    } else {
        Step::Hit(Hit::new(handler, setup, request, page, now))
    }
}
