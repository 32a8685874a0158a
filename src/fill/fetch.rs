//! One fetch from the origin, from the request to the page's insertion.

use std::{
    sync::{Arc, OnceLock, atomic::AtomicU32},
    time::{Instant, SystemTime},
};

use http::{HeaderMap, HeaderValue, Response, StatusCode, header};

use super::{Filled, Filler, Order, packed::Packed, render::render, storable::terms, watches::Watched};
use crate::{
    message::{
        body::{streamed, whole},
        conditional::{freshened, validators},
        headers::{detached, list},
    },
    origin,
    reason::{CACHE_STATUS, Reason},
    setup::Setup,
    store::{Key, Page, Refused, Variant},
};

pub async fn fetch(filler: &Filler, setup: &Arc<Setup>, order: Order) -> Result<Filled, origin::Error> {
    let Order { key, mut headers, route: matched, sessions, expired, keep } = order;
    let (route, personal) = (matched.as_ref().map(|matched| matched.id), key.cookies.is_some());
    // A mapped page is always rendered: the origin's validators need not cover all that the page depends on.
    let expired = expired.filter(|expired| !expired.mapped && !setup.shadow);
    headers.extend(expired.iter().flat_map(|expired| validators(&expired.headers)));

    let (ticket, born) = (filler.store.begin(), Instant::now());
    let watching = match matched.filter(|_| keep) {
        Some(matched) => Some(filler.watcher.begin(matched, personal, &setup.origin, &mut headers).await),
        None => None,
    };
    let (mut head, body) = render(setup, &key, &headers).await?.into_parts();
    tracing::debug!(status = head.status.as_u16(), "the origin answered");
    let confirmed = expired.filter(|_| head.status == StatusCode::NOT_MODIFIED);
    if let Some(page) = &confirmed {
        (head.status, head.headers) = (page.status, freshened(&page.headers, head.headers));
    }

    let terms = match terms(setup, route, personal, &headers, head.status, &head.headers) {
        Ok(terms) => terms,
        Err(reason) => {
            if matches!(reason, Reason::SetCookie | Reason::Status) {
                filler.store.end_sessions(&sessions);
            }
            let body = confirmed.map_or_else(|| streamed(body), |page| whole(page.body.bytes.clone()));
            return Ok(Filled::Through(Response::from_parts(head, body), reason));
        }
    };
    let bytes = match body.read(setup.fills.max_page_size).await? {
        Ok(bytes) => bytes,
        Err(body) => return Ok(Filled::Through(Response::from_parts(head, body), Reason::TooLarge)),
    };
    let cost = confirmed.as_ref().map_or(born.elapsed(), |page| page.cost);

    // A new body is compressed on another thread while the watches are worked out.
    let packing = async {
        match &confirmed {
            Some(page) => Ok(Packed::of(page)),
            None => Packed::start(setup.clone(), route, head.status, head.headers.clone(), bytes).await,
        }
    };
    let watching = async {
        match watching {
            Some(watching) => filler.watcher.finish(watching, &setup.site, head.status).await,
            None => Watched::default(),
        }
    };
    let (packed, Watched { watches, checks, outdated }) = futures_util::future::join(packing, watching).await;
    let Packed { digest, body, encoded } = packed?;

    let page = Arc::new(Page {
        variant: Variant::new(terms.vary, &headers),
        sessions,
        audience: terms.audience,
        generation: setup.generation,
        route: route.unwrap_or_else(|| setup.site.infer(&key.target)),
        mapped: route.is_some(),
        watches,
        checks,
        status: head.status,
        headers: stored_headers(&head.headers, &key, !encoded.is_empty()),
        body,
        encoded,
        digest,
        born,
        life: terms.life,
        cost,
        hits: AtomicU32::new(0),
        slot: OnceLock::new(),
        key: key.detached(),
    });
    if !keep {
        return Ok(Filled::Page(page, Reason::Binlog));
    }
    let inserted = if outdated { Err(Refused::Overtaken) } else { filler.store.insert(&ticket, page.clone()) };
    let reason = match inserted {
        Ok(()) if confirmed.is_some() => Reason::Revalidated,
        Ok(()) => Reason::Stored,
        Err(Refused::Overtaken) => Reason::Overtaken,
        Err(Refused::TooLarge) => Reason::TooLarge,
    };
    Ok(Filled::Page(page, reason))
}

/// The origin's headers as hits send them. `Vary` tells a cache in front what our key and codings tell us.
fn stored_headers(sent: &HeaderMap, key: &Key, compressed: bool) -> HeaderMap {
    let mut headers: HeaderMap = sent.iter().map(|(name, value)| (name.clone(), detached(value))).collect();
    headers.remove(header::CONTENT_LENGTH);
    headers.remove(CACHE_STATUS);
    headers.insert(header::AGE, HeaderValue::from_static("0"));
    let now = || httpdate::fmt_http_date(SystemTime::now()).try_into().expect("it is ASCII");
    headers.entry(header::DATE).or_insert_with(now);
    for name in key.forwarding.iter().map(|(name, _)| name.clone()).chain(compressed.then_some(header::ACCEPT_ENCODING))
    {
        if !list(&headers, header::VARY).any(|listed| listed == name.as_str()) {
            headers.append(header::VARY, name.into());
        }
    }
    headers
}
