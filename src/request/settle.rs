//! What a request that passes through may have changed. It is settled before the sender can act on the answer.

use std::sync::Arc;

use futures_util::stream;
use http::{Response, StatusCode, header};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Body as _;
use url::{Position, Url};

use super::{Handler, Request};
use crate::{
    freshness::Freshness,
    message::{
        body::{Body, Paced, streamed},
        headers::{is_asset, sets_cookie},
    },
    origin,
    setup::Setup,
    store::{Cause, Secret, Selector, Store},
};

/// The possible effects of one request. Any request in a session may change that session, a logout link as much as a
/// form. An unsafe request may also write to the database, and outdate its own URL.
pub struct Effects {
    store: Arc<Store>,
    freshness: Arc<Freshness>,
    sessions: Vec<Secret>,
    /// The host and target of an unsafe request.
    written: Option<(Option<String>, String)>,
}

impl Effects {
    pub fn of(handler: &Handler, request: &Request) -> Self {
        Self {
            store: handler.store.clone(),
            freshness: handler.freshness.clone(),
            sessions: request.cookies.sessions.clone(),
            written: (!request.head.method.is_safe()).then(|| (request.host(), request.key.target.clone())),
        }
    }

    pub fn are_possible(&self) -> bool {
        self.written.is_some() || !self.sessions.is_empty()
    }

    /// Holds the origin's answer back until the effects are settled.
    pub async fn settle_before(
        self,
        setup: &Setup,
        answer: Result<Response<Paced>, origin::Error>,
    ) -> Result<Response<Body>, origin::Error> {
        let is_plain_asset = answer.as_ref().is_ok_and(|response| {
            (response.status() == StatusCode::NOT_MODIFIED || is_asset(response.headers()))
                && !sets_cookie(response.headers())
        });
        if !self.are_possible() || (self.written.is_none() && is_plain_asset) {
            return Ok(answer?.map(streamed));
        }
        if let Ok(response) = &answer {
            self.drop_written(setup, response);
        }
        self.settle().await;
        Ok(answer?.map(|body| if body.is_end_stream() { streamed(body) } else { self.settle_before_end(body) }))
    }

    async fn settle(&self) {
        self.store.end_sessions(&self.sessions);
        if self.written.is_some() {
            self.freshness.catch_up().await;
        }
    }

    /// An application may commit after it has sent its headers, so the end of the body waits too.
    fn settle_before_end(self, body: Paced) -> Body {
        streamed(StreamBody::new(stream::unfold((body, self), |(mut body, effects)| async move {
            let frame = body.frame().await;
            if frame.as_ref().is_none_or(Result::is_err) || body.is_end_stream() {
                effects.settle().await;
            }
            Some((frame?, (body, effects)))
        })))
    }

    /// RFC 9111, 4.4: an unsafe request that succeeds outdates its URL, and those on its host that the answer names.
    fn drop_written(&self, setup: &Setup, response: &Response<Paced>) {
        let succeeded = response.status().is_success() || response.status().is_redirection();
        let Some((host, target)) = self.written.as_ref().filter(|_| succeeded) else { return };
        let base = Url::parse(&format!("http://{}{target}", host.as_deref().unwrap_or("host"))).ok();
        let named = [header::LOCATION, header::CONTENT_LOCATION].into_iter().filter_map(|name| {
            let base = base.as_ref()?;
            let url =
                base.join(response.headers().get(name)?.to_str().ok()?).ok().filter(|url| url.host() == base.host())?;
            Some(setup.site.key_target(&url[Position::BeforePath..Position::AfterQuery]))
        });
        for target in named.chain([target.clone()]) {
            self.store.purge(Selector::Unmapped { host: host.clone(), target }, &Cause::Request);
        }
    }
}
