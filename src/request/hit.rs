//! The hit: a stored page becomes the answer.
//!
//! Most hits are *verbatim*: the whole page, with the headers that every such hit on it has, but for its nonces.
//! These need no header map of their own, since their head is put into text once, and kept with the page.

use std::{sync::Arc, time::Instant};

use http::{HeaderValue, Method, Response, header};

use super::{
    Answer, Handler, Request, blank,
    record::record,
    respond::{as_stored, coding_for, respond},
};
use crate::{
    message::{
        body::{Body, whole},
        coding::Coding,
        conditional::CONDITIONS,
        nonces::{Nonces, Renewed},
        wire,
    },
    reason::{CACHE_STATUS, Reason},
    setup::Setup,
    store::{Content, Mirror, Page},
};

/// A page that the look-up has found fit for a request.
pub struct Hit {
    page: Arc<Page>,
    reason: Reason,
    found: Instant,
}

/// The response to a verbatim hit.
pub struct Verbatim {
    page: Arc<Page>,
    reason: Reason,
    coding: Option<Coding>,
    age: u64,
    /// The `Set-Cookie` lines for this visitor.
    cookies: Vec<HeaderValue>,
    renewed: Option<Renewed>,
    /// A file that holds the body.
    pub mirror: Option<Arc<Mirror>>,
}

impl Hit {
    /// Tells the observers of the hit.
    pub fn new(handler: &Handler, setup: &Setup, request: &Request, page: Arc<Page>, found: Instant) -> Self {
        tracing::debug!(shared = page.is_shared(), "look up: a hit");
        handler.observers.hit(&handler.store, &setup.site, request, &page);
        Self { reason: if page.is_shared() { Reason::Shared } else { Reason::Personal }, page, found }
    }

    /// The same hit, on a page that is being rendered again.
    pub fn stale(self) -> Self {
        Self { reason: Reason::Stale, ..self }
    }

    /// Whether no condition, range or cache in front has a say in the response.
    pub fn is_verbatim(&self, handler: &Handler, request: &Request) -> bool {
        request.head.method == Method::GET
            && self.reason != Reason::Stale
            && handler.front.is_none()
            && (request.is_everyday || !CONDITIONS.iter().any(|name| request.head.headers.contains_key(name)))
    }

    /// Delivers a verbatim hit: it is counted and logged here.
    pub fn verbatim(self, handler: &Handler, setup: &Setup, request: &mut Request) -> Verbatim {
        let Self { page, reason, found } = self;
        let coding = coding_for(&request.head.headers, &page);
        let content = page.content(coding);
        let renewed = page.nonces.as_ref().map(|nonces| nonces.renew(&content.bytes, &request.head.headers));
        let length = renewed.as_ref().map_or(&content.bytes, |renewed| &renewed.body).len() as u64;
        record(setup, request, Some(&page), reason, page.status, &page.headers, Some(length));
        let (mirror, cookies) =
            (mirror(handler, request, &page, content), blank::for_page(&setup.site, request, &page));
        Verbatim { age: page.age(found), page, reason, coding, cookies, renewed, mirror }
    }

    /// The answer to any hit, which has yet to be delivered.
    pub fn answer(self, handler: &Handler, request: &Request) -> Answer {
        let Self { page, reason, found } = self;
        let (response, content) = respond(request, &page, found);
        let mirror = mirror(handler, request, &page, content);
        Answer { response, reason, page: Some(page), mirror }
    }
}

fn mirror(handler: &Handler, request: &Request, page: &Page, content: &Content) -> Option<Arc<Mirror>> {
    (request.takes_mirror() && page.nonces.is_none()).then(|| handler.store.mirror(page, content).cloned())?
}

impl Verbatim {
    /// For a connection that makes its own text of it.
    pub fn into_response(self) -> Response<Body> {
        let mut response = self.for_anybody();
        if let Some((nonces, renewed)) = self.renewal() {
            nonces.fit_headers(renewed, response.headers_mut());
            *response.body_mut() = whole(renewed.body.clone());
        }
        self.cookies.into_iter().for_each(|line| _ = response.headers_mut().append(header::SET_COOKIE, line));
        response
    }

    /// Appends the head as [`wire::start_head`] does.
    pub fn start_head(&self, text: &mut Vec<u8>) {
        let kept = self.page.content(self.coding).head(|| {
            let (mut response, mut text) = (self.for_anybody(), Vec::new());
            response.headers_mut().remove(header::AGE);
            wire::start_head(&mut text, &response);
            text
        });
        match self.renewal() {
            Some((nonces, renewed)) => nonces.fit_head(renewed, kept, text),
            None => text.extend_from_slice(kept),
        }
        wire::add_number(text, "age", self.age);
        self.cookies.iter().for_each(|line| wire::add_line(text, "set-cookie", line.as_bytes()));
    }

    /// `None` if the page's status allows no body.
    pub fn body(&self) -> Option<&[u8]> {
        let bytes = self.renewed.as_ref().map_or(&self.page.content(self.coding).bytes, |renewed| &renewed.body);
        wire::has_body(self.page.status).then_some(bytes)
    }

    fn renewal(&self) -> Option<(&Nonces, &Renewed)> {
        self.page.nonces.as_deref().zip(self.renewed.as_ref())
    }

    fn for_anybody(&self) -> Response<Body> {
        let mut response = as_stored(&self.page, self.coding, self.age);
        response.headers_mut().insert(CACHE_STATUS, self.reason.header());
        response
    }
}
