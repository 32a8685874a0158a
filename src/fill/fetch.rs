//! One fill, from the request to the page's insertion.

use std::{
    sync::{Arc, OnceLock, atomic::AtomicU32},
    time::{Duration, SystemTime},
};

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use mapping::variation::Input;

use super::{
    Filled, Filler, Order,
    draft::Draft,
    packed::Packed,
    scope::{self, Scope},
    watches::Watched,
};
use crate::{
    eviction::RouteId,
    message::headers::{detached, list},
    origin,
    reason::{CACHE_STATUS, Reason},
    setup::Setup,
    store::{Life, Page, Refused, Variant},
};

pub async fn fetch(filler: &Filler, setup: &Arc<Setup>, order: Order) -> Result<Filled, origin::Error> {
    let mut draft = match Draft::ask(filler, setup, &order, order.headers.clone()).await? {
        Ok(draft) => draft,
        Err(refused) => return Ok(refused),
    };
    let scope = scope::of(filler, setup, &order, &mut draft).await;
    if let Some(misfit) = scope::misfit(&setup.site, &order, &draft, scope) {
        tracing::debug!(?misfit, "the page lacks its route's frame");
        return Ok(draft.refused(Reason::Frame));
    }
    if order.is_personal() && !draft.follow_renewals(&setup.site) {
        return Ok(draft.refused(Reason::SetCookie));
    }
    if let Some(strangers) =
        order.route_id().and_then(|route| setup.site.strangers_of(route)).filter(|_| !order.is_personal())
    {
        let vary = draft.terms.vary.clone();
        draft = match draft.without_session(filler, setup, &order, strangers).await? {
            Ok(draft) => draft,
            Err(refused) => return Ok(refused),
        };
        draft.terms.vary = vary;
    }
    store(filler, setup, order, draft, scope).await
}

/// Builds the page, and offers it to the store.
async fn store(
    filler: &Filler,
    setup: &Arc<Setup>,
    order: Order,
    draft: Draft,
    scope: Scope,
) -> Result<Filled, origin::Error> {
    let Draft { ticket, born, cost, watching, sent, status, mut headers, cookies, body, terms, confirmed } = draft;
    let route = order.route_id();
    // A new body is compressed on another thread while the watches are worked out.
    let packing = async {
        match &confirmed {
            Some(page) => Ok(Some(Packed::of(page))),
            None => Packed::start(setup.clone(), route, status, headers.clone(), body).await,
        }
    };
    let watching = async {
        match watching {
            Some(watching) => filler.watcher.finish(watching, &setup.site, status, scope.is_probed()).await,
            None => Watched::default(),
        }
    };
    let (packed, Watched { watches, checks, outdated }) = futures_util::future::join(packing, watching).await;
    let Some(Packed { digest, body, encoded, nonces, by_ages }) = packed? else {
        return Ok(Filled::Withheld(Reason::Token));
    };

    if nonces.is_some() {
        // A 304 would bring a new nonce to a body with an old one.
        headers.remove(header::ETAG);
    } else if let Some(route) = route.filter(|_| status == StatusCode::OK) {
        filler.etags.correct(
            setup.site.lessons(route),
            filler.store.digest(&order.key),
            digest,
            &mut headers,
            &body.bytes,
        );
    }
    let life = Life { fresh: terms.life.fresh.min(by_ages.unwrap_or(Duration::MAX)), ..terms.life };
    let compressed = !encoded.is_empty() || nonces.as_ref().is_some_and(|nonces| nonces.has_gzip());
    let selectors = order
        .key
        .forwarding
        .iter()
        .map(|(name, _)| name.clone())
        .chain(route.into_iter().flat_map(|route| varied_headers(setup, route)));
    let page = Arc::new(Page {
        variant: Variant::new(terms.vary, &sent),
        audience: terms.audience,
        generation: setup.generation,
        route: route.unwrap_or_else(|| setup.site.infer(&order.key.target)),
        mapped: route.is_some(),
        watches,
        checks,
        status,
        headers: stored_headers(&headers, selectors.chain(compressed.then_some(header::ACCEPT_ENCODING))),
        body,
        encoded,
        nonces: nonces.map(Box::new),
        digest,
        born,
        life,
        cost,
        hits: AtomicU32::new(0),
        slot: OnceLock::new(),
        withdrawn: OnceLock::new(),
        excuse: OnceLock::new(),
        key: order.key.detached(),
        sessions: order.sessions,
    });
    let reason = match (order.keep, outdated) {
        (false, _) => Reason::Binlog,
        (true, true) => Reason::Overtaken,
        (true, false) => match filler.store.insert(&ticket, page.clone()) {
            Ok(()) if confirmed.is_some() => Reason::Revalidated,
            Ok(()) => Reason::Stored,
            Err(Refused::Overtaken) => Reason::Overtaken,
            Err(Refused::TooLarge) => Reason::TooLarge,
        },
    };
    Ok(Filled::Page { page, reason, own_cookies: cookies })
}

fn varied_headers(setup: &Setup, route: RouteId) -> impl Iterator<Item = HeaderName> {
    setup.site.route(route).varies.iter().filter_map(|variation| match &variation.input {
        Input::Header(name) => name.parse().ok(),
        Input::Cookie(_) => Some(header::COOKIE),
    })
}

/// The origin's headers as hits send them. `Vary` tells browsers, and any cache in front, what selected the page.
fn stored_headers(sent: &HeaderMap, selectors: impl Iterator<Item = HeaderName>) -> HeaderMap {
    let mut headers: HeaderMap = sent.iter().map(|(name, value)| (name.clone(), detached(value))).collect();
    headers.remove(header::CONTENT_LENGTH);
    // Each response fills these two in, which is quicker than making room for them.
    headers.insert(CACHE_STATUS, HeaderValue::from_static(""));
    headers.insert(header::AGE, HeaderValue::from_static("0"));
    let now = || httpdate::fmt_http_date(SystemTime::now()).try_into().expect("it is ASCII");
    headers.entry(header::DATE).or_insert_with(now);
    for name in selectors {
        if !list(&headers, header::VARY).any(|listed| listed == name.as_str()) {
            headers.append(header::VARY, name.into());
        }
    }
    headers
}
