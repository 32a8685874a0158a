//! The pass: a request streams through to the origin, and its response is not stored.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use http::{HeaderMap, Method, Response, StatusCode, header, uri::PathAndQuery};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio_util::io::InspectReader;

use super::{Answer, Handler, Request, settle::Effects};
use crate::{
    fill::{Order, terms},
    message::{
        body::Body,
        headers::{is_asset, is_html},
    },
    origin::{self, Upload},
    reason::Reason,
    setup::Setup,
    stall::unless_stalled,
    store::Audience,
};

pub async fn pass(
    handler: &Handler,
    setup: &Arc<Setup>,
    request: &mut Request,
    reason: Reason,
) -> Result<Answer, origin::Error> {
    tracing::debug!(reason = reason.label(), "pass");
    let (method, headers) = (request.head.method.clone(), request.onward_headers(&setup.site));
    let target = request.head.uri.path_and_query().cloned().unwrap_or(PathAndQuery::from_static("/"));
    let upload = request.take_body().map(Upload::new).unwrap_or_default();
    let (effects, own_setup) = (Effects::of(handler, request), setup.clone());
    let outlives_sender = effects.are_possible();
    let exchange = async move {
        let answer = own_setup.origin.send(&method, &target, &headers, upload).await;
        effects.settle_before(&own_setup, answer).await
    };
    // What a request changes must be settled even if its sender hangs up, so it gets a task of its own.
    let mut response = if outlives_sender { tokio::spawn(exchange).await? } else { exchange.await }?;
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        response.headers_mut().remove(header::UPGRADE);
        response.headers_mut().remove(header::CONNECTION);
    } else if let Some(visitor) =
        request.head.extensions.remove().filter(|_| request.head.headers.contains_key(header::UPGRADE))
    {
        tokio::spawn(tunnel(visitor, hyper::upgrade::on(&mut response), setup.requests.stream_timeout));
    } else {
        return Err(origin::Error::failed("it switched protocols unasked"));
    }
    if request.head.method == Method::GET {
        if request.route.is_some() || is_html(response.headers()) {
            setup.counters(request.route_id()).count_render();
        }
        match request.route_id() {
            _ if matches!(reason, Reason::Authorization | Reason::Request) => {}
            None => learn_from(handler, setup, request, reason, &response),
            // A mapped URL whose fill was refused gets another, once its page looks fit to store.
            Some(route) if handler.filler.last_refusal(&request.key) == Some(reason) => {
                let terms =
                    terms(setup, Some(route), false, &request.head.headers, response.status(), response.headers());
                let is_told_by_head = match reason {
                    Reason::SetCookie => !request.head.headers.contains_key(header::COOKIE),
                    reason => matches!(reason, Reason::Status | Reason::CacheControl | Reason::Vary),
                };
                if terms.is_ok() && is_told_by_head {
                    handler.filler.remember(&request.key, None);
                }
            }
            Some(_) => {}
        }
    }
    Ok(Answer::new(response, reason))
}

/// The response for an unmapped URL shows whether a fill would be stored. If so, one may start, which sends no cookie.
fn learn_from(handler: &Handler, setup: &Arc<Setup>, request: &Request, reason: Reason, response: &Response<Body>) {
    let (filler, key, headers) = (&handler.filler, &request.key, response.headers());
    let status = if response.status() == StatusCode::PARTIAL_CONTENT { StatusCode::OK } else { response.status() };
    let small = whole_length(headers).is_some_and(|length| length <= setup.fills.max_page_size);
    if !small && filler.last_refusal(key) == Some(Reason::TooLarge) {
        return;
    }
    let terms = terms(setup, None, false, &request.head.headers, status, headers);
    let was_like_a_fill = !matches!(reason, Reason::Range | Reason::Cookie | Reason::Tracking);
    if was_like_a_fill {
        if status != StatusCode::NOT_MODIFIED {
            filler.remember(key, terms.err());
        }
    } else if let Ok(terms) = terms
        && small
        && filler.last_refusal(key).is_none()
        && !handler.store.has(key)
        && !terms.life.fresh.is_zero()
        && terms.audience >= request.cookies.audience()
        && ((request.cookies.audience() == Audience::Anonymous && !request.cookies.harmless) || is_asset(headers))
    {
        let mut headers = request.fill_headers(&setup.site);
        headers.remove(header::COOKIE);
        filler.fill_behind(setup, Order::shared(key.clone(), headers, None));
    }
}

/// The length of the whole body, of which the response may hold a range.
fn whole_length(headers: &HeaderMap) -> Option<u64> {
    let stated = headers.get(header::CONTENT_RANGE).or(headers.get(header::CONTENT_LENGTH))?;
    stated.to_str().ok()?.rsplit('/').next()?.parse().ok()
}

/// Either side hanging up, or both being silent for `limit`, is how a tunnel ends.
async fn tunnel(visitor: OnUpgrade, origin: OnUpgrade, limit: Duration) {
    let Ok((visitor, origin)) = tokio::try_join!(visitor, origin) else { return };
    let reads = AtomicU64::new(0);
    let counted = |side| InspectReader::new(TokioIo::new(side), |_: &[u8]| _ = reads.fetch_add(1, Relaxed));
    let (mut visitor, mut origin) = (counted(visitor), counted(origin));
    unless_stalled(tokio::io::copy_bidirectional(&mut visitor, &mut origin), limit, || Some(reads.load(Relaxed))).await;
}
