//! How far what the prober saw of a route holds for one of its pages.

use http::{HeaderName, HeaderValue, StatusCode, header};
use mapping::{Misfit, masked, variation::Input};

use super::{Filler, Order, draft::Draft, render::render_again};
use crate::{
    eviction::RouteId,
    message::{
        forwarded::{self, FORWARDED_HOST},
        headers::{is_asset, media_type},
        nonces::replaced,
    },
    setup::Setup,
    site::{HostStanding, Sign, Site},
    store::{Cause, Selector},
};

#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    /// It is the page that a plain request gets.
    Plain,
    /// It is a variant that was probed, or a personal page.
    Variant,
    /// It was selected by a value that the prober never sent, and may read anything.
    UnprobedVariant,
    /// It lacks too much of its route's frame to be made by the template that was probed.
    Unfamiliar,
    /// It is on another host, and may be another site's.
    UnmappedHost,
}

impl Scope {
    /// Whether the route's dependencies cover the page.
    pub fn is_probed(self) -> bool {
        matches!(self, Self::Plain | Self::Variant)
    }
}

/// Also takes out of the draft's `Vary` what the key covers already.
pub async fn of(filler: &Filler, setup: &Setup, order: &Order, draft: &mut Draft) -> Scope {
    let (site, Some(route)) = (&setup.site, order.route_id()) else { return Scope::Plain };
    if !order.is_personal() {
        draft.terms.vary.retain(|name| !site.covers(route, name));
        draft.terms.vary.iter().for_each(|name| site.lessons(route).declare(name));
    }
    let is_plain = |name: &HeaderName| {
        // An older mapping says nothing of these two, which many servers name in `Vary` for no reason.
        let is_excused = !site.mapping.requests_varied && [header::USER_AGENT, header::ACCEPT].contains(name);
        let sent = draft.sent.get(name).map(HeaderValue::as_bytes);
        is_excused
            || site.covers(route, name)
            || sent == Input::Header(name.to_string()).plain().map(str::as_bytes)
            || sent.is_none()
    };
    if draft.status == StatusCode::OK && order.keep && !is_mapped_host(filler, setup, order, draft, route).await {
        Scope::UnmappedHost
    } else if !order.probed || !draft.terms.vary.iter().all(is_plain) {
        Scope::UnprobedVariant
    } else if order.is_personal() || order.key.forwarding.iter().any(|(name, _)| !forwarded::is_claim(name)) {
        // A variant has no frame of its own to be recognised by.
        if site.lessons(route).drift.lacks(Sign::Frame) { Scope::UnprobedVariant } else { Scope::Variant }
    } else if is_familiar(filler, site, route, draft) {
        Scope::Plain
    } else {
        Scope::Unfamiliar
    }
}

/// Whether a plain page is made by the template that was probed, as far as its route's frame can tell.
fn is_familiar(filler: &Filler, site: &Site, route: RouteId, draft: &Draft) -> bool {
    let Some(frame) = site.route(route).frame.as_ref().filter(|_| is_page(draft)) else { return true };
    let is_familiar = frame.is_recognised_in(&draft.body);
    filler.watcher.note(site, route, Sign::Frame, is_familiar);
    is_familiar
}

/// A route such as `/{slug}` also matches `/logo.png`.
fn is_page(draft: &Draft) -> bool {
    draft.status == StatusCode::OK && !is_asset(&draft.headers)
}

/// What the draft lacks of its route's frame.
pub fn misfit(site: &Site, order: &Order, draft: &Draft, scope: Scope) -> Option<Misfit> {
    let frame = site.route(order.route_id()?).frame.as_ref().filter(|_| is_page(draft))?;
    match scope {
        Scope::Plain | Scope::Unfamiliar => frame.misfit(&media_type(&draft.headers), &draft.body),
        _ => frame.misfit_of_variant(&media_type(&draft.headers), &draft.body, scope != Scope::UnmappedHost),
    }
}

/// Where no host is named, a new one is mapped if it gives the same page as the first did.
async fn is_mapped_host(filler: &Filler, setup: &Setup, order: &Order, draft: &Draft, route: RouteId) -> bool {
    let name = if order.headers.contains_key(FORWARDED_HOST) { FORWARDED_HOST } else { header::HOST };
    let host = order
        .headers
        .get(&name)
        .map(|host| String::from_utf8_lossy(host.as_bytes()).to_lowercase())
        .unwrap_or_default();
    let first = match setup.site.hosts.standing(&host, route) {
        HostStanding::Mapped => return true,
        HostStanding::LikeIf(first) if !order.is_personal() => first,
        _ => return false,
    };
    let gist = |body: &[u8]| {
        let mut hosts = [&host, &first].map(String::as_bytes);
        hosts.sort_by_key(|host| std::cmp::Reverse(host.len()));
        let body = masked(body, &setup.site.route(route).masks).into_owned();
        hosts.into_iter().filter(|host| !host.is_empty()).fold(body, |body, host| replaced(&body, host, b""))
    };
    let on = async |host: &str| {
        let mut headers = order.headers.clone();
        headers.insert(&name, host.parse().ok()?);
        Some(gist(&render_again(setup, Some(route), &order.key, &headers).await?.body))
    };
    let Some(firsts) = on(&first).await else { return false };
    let same = firsts == gist(&draft.body);
    if !same {
        // A write may have come between the two, so both are asked once more.
        let (Some(own), Some(again)) = (on(&host).await, on(&first).await) else { return false };
        if own == again || firsts != again {
            return false;
        }
    }
    if setup.site.hosts.compared(&host, route, same) {
        tracing::warn!(
            "{first:?} and {host:?} give different pages, and the mapping does not say which was probed, so any write \
             now drops the pages of both; name the probed one in `hosts`, or give each to `prober map --host`"
        );
        filler.store.purge(Selector::All, &Cause::Audit);
    }
    same
}
