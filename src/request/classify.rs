//! The first step: a request is tidied, so that its key is made of exactly what the origin will see.

use std::{hash::BuildHasher, net::IpAddr, sync::Arc, time::Instant};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version, header, request::Parts};
use hyper::body::{Body as _, Incoming};
use parking_lot::Mutex;

use super::cookies::{Cookies, personal};
use crate::{
    access_log::Entry,
    eviction::RouteId,
    fill::{Order, shared_headers},
    message::{
        body::{Body, Paced, streamed, whole},
        conditional::CONDITIONS,
        cookies,
        forwarded::{self, Peer},
        headers::{are_everyday, strip_hop_by_hop},
    },
    reason::Reason,
    setup::Setup,
    site::{CookieKind, Extra, Matched, Site},
    store::{Audience, Key, Page, Secret},
};

/// A classified request.
pub struct Request {
    pub head: Parts,
    /// `None` if there is none, or once it has been sent on. The mutex is never locked: it only makes this type `Sync`.
    body: Option<Mutex<Body>>,
    pub arrived: Instant,
    /// Who connected to us.
    pub peer: Peer,
    /// The visitor's address, behind any trusted proxies.
    pub client: IpAddr,
    /// Whether a peer that is no trusted proxy claimed to speak for another.
    pub untrusted_relay: bool,
    /// Whether it came with [everyday](are_everyday) headers alone.
    pub is_everyday: bool,
    pub cookies: Cookies,
    /// The key of the shared copy.
    pub key: Key,
    /// `None` outside the mapping, and until the look-up has needed it.
    pub route: Option<Matched>,
    pub selected: Selected,
    pub log_entry: Option<Entry>,
}

/// What the selection of a mapped request's page found, besides its key.
#[derive(Default)]
pub struct Selected {
    /// Whether the key holds a value that the prober never sent.
    pub unprobed: bool,
    /// The extras that trials have shown idle.
    pub idle: Vec<Extra>,
    /// The headers that a personal page is keyed by, since nothing says that they are idle.
    pub own_headers: Vec<Extra>,
    /// What to call the extra that keeps the request from the shared page.
    pub culprit: Option<String>,
}

/// A request's body, as its connection hands it over.
pub enum Received {
    Whole(Bytes),
    Arriving(Incoming),
}

pub fn classify(mut head: Parts, body: Received, peer: Peer, setup: &Setup) -> Request {
    tracing::debug!(method = %head.method, path = head.uri.path(), "classify");
    let headers = &mut head.headers;
    let is_everyday = are_everyday(headers);
    if is_everyday {
        headers.remove(header::CONNECTION);
    } else {
        strip_hop_by_hop(headers);
    }
    if let Some(host) = head.uri.authority().and_then(|host| HeaderValue::from_str(host.as_str()).ok()) {
        headers.insert(header::HOST, host);
    }
    let proxies = &setup.requests.trusted_proxies;
    let has_claim = !is_everyday && headers.keys().any(forwarded::is_claim);
    let untrusted_relay = has_claim && !proxies.contains(peer.address);
    let (client, forwarding) = match has_claim || peer.secure {
        true => forwarded::believe(headers, peer, proxies),
        false => (peer.address, Vec::new()),
    };
    let target = setup.site.key_target(head.uri.path_and_query().map_or("/", |target| target.as_str()));
    let body = match body {
        Received::Whole(bytes) => (!bytes.is_empty()).then(|| whole(bytes)),
        Received::Arriving(body) => {
            (!body.is_end_stream()).then(|| streamed(Paced::new(body, setup.requests.client_timeout)))
        }
    };
    Request {
        key: Key { host: headers.get(header::HOST).cloned(), target, forwarding, cookies: None },
        cookies: Cookies::of(headers, &setup.site),
        log_entry: setup.access_log.as_ref().map(|log| log.begin(&head, client)),
        body: body.map(Mutex::new),
        head,
        arrived: Instant::now(),
        peer,
        client,
        untrusted_relay,
        is_everyday,
        route: None,
        selected: Selected::default(),
    }
}

impl Request {
    pub fn route_id(&self) -> Option<RouteId> {
        self.route.as_ref().map(|route| route.id)
    }

    pub fn take_body(&mut self) -> Option<Body> {
        self.body.take().map(Mutex::into_inner)
    }

    pub fn set_body(&mut self, body: Body) {
        self.body = Some(Mutex::new(body));
    }

    pub fn is_logged_in(&self) -> bool {
        !self.cookies.sessions.is_empty()
    }

    /// When it stops waiting for other fills and for its turn at the origin.
    pub fn deadline(&self, setup: &Setup) -> Instant {
        self.arrived + setup.requests.queue_timeout
    }

    /// Whether its connection carries a body's bytes as they are, and so can send them from a file.
    pub fn takes_mirror(&self) -> bool {
        !self.peer.secure && self.head.version != Version::HTTP_2
    }

    /// Why the request is for less than a whole page, if it is.
    pub fn wants_part(&self) -> Option<Reason> {
        match self.head.method {
            Method::HEAD => Some(Reason::Head),
            _ => self.head.headers.contains_key(header::RANGE).then_some(Reason::Range),
        }
    }

    /// Whether this visitor's cookies allow a shared page.
    pub fn may_share(&self, page: &Page) -> bool {
        page.audience
            >= if self.cookies.harmless && !page.mapped { Audience::AnyCookies } else { self.cookies.audience() }
    }

    /// Whether the key is complete as it is, for a page of this route.
    pub fn needs_no_selection(&self, site: &Site, route: RouteId) -> bool {
        site.route(route).varies.is_empty()
            && !site.lessons(route).any_reopened()
            && (self.is_everyday || self.head.headers.keys().all(|name| site.vocabulary.is_ordinary_header(name)))
    }

    /// The order that fills this visitor's page.
    pub fn order(&self, site: &Site, expired: Option<Arc<Page>>) -> Order {
        let personal = self.personal_key(site);
        let headers = match (&personal, self.route_id()) {
            (None, Some(route)) => shared_headers(site, route, &self.key, &self.head.headers),
            _ => self.fill_headers(site),
        };
        Order {
            key: personal.unwrap_or_else(|| self.key.clone()),
            headers,
            route: self.route.clone(),
            sessions: self.cookies.sessions.clone(),
            expired,
            keep: true,
            probed: !self.selected.unprobed,
        }
    }

    /// Why the request gets no answer but ours.
    pub fn fault(&self, setup: &Setup) -> Option<(StatusCode, &'static str)> {
        let hosts = self.head.headers.get_all(header::HOST).iter().count();
        if self.sent_target().len() > setup.requests.longest_url {
            Some((StatusCode::URI_TOO_LONG, "The URL is too long.\n"))
        } else if hosts > 1 || (hosts == 0 && self.head.version != Version::HTTP_10) {
            Some((StatusCode::BAD_REQUEST, "Send one Host header.\n"))
        } else if self.head.method == Method::CONNECT {
            Some((StatusCode::METHOD_NOT_ALLOWED, "This is not a forward proxy.\n"))
        } else {
            None
        }
    }

    /// Why the store may have nothing to do with the request, whatever its route.
    pub fn bypass(&self) -> Option<Reason> {
        let has = |name| !self.is_everyday && self.head.headers.contains_key(name);
        if !matches!(self.head.method, Method::GET | Method::HEAD) {
            Some(Reason::Method)
        } else if has(header::AUTHORIZATION) {
            Some(Reason::Authorization)
        } else if self.body.is_some()
            || has(header::UPGRADE)
            || has(header::IF_MATCH)
            || has(header::IF_UNMODIFIED_SINCE)
        {
            Some(Reason::Request)
        } else {
            None
        }
    }

    pub fn sent_target(&self) -> &str {
        self.head.uri.path_and_query().map_or("/", |target| target.as_str())
    }

    /// Whether the URL has parameters that the key ignores.
    pub fn is_tracked(&self) -> bool {
        self.sent_target().len() != self.key.target.len()
    }

    /// Whether the response is a redirect, and the request has ignored parameters.
    /// A redirect made without the tracking parameters would lose them, or loop if it is there to add them.
    pub fn would_lose_tracking(&self, response: &HeaderMap) -> bool {
        self.is_tracked() && response.contains_key(header::LOCATION)
    }

    pub fn host(&self) -> Option<String> {
        self.key.host.as_ref().map(|host| String::from_utf8_lossy(host.as_bytes()).into())
    }

    /// The key of this visitor's own copy, if the visitor has a session.
    pub fn personal_key(&self, site: &Site) -> Option<Key> {
        self.is_logged_in().then(|| {
            let cookies = personal(&self.head.headers, site).map(|cookie| site.session(&cookie));
            let headers = self
                .selected
                .own_headers
                .iter()
                .map(|extra| Secret::of([&b""[..], extra.name.as_bytes(), extra.value.as_bytes()]));
            let parts: Vec<_> = cookies.chain(headers).collect();
            Key { cookies: Some(Secret::of(parts.iter().map(Secret::as_bytes))), ..self.key.clone() }
        })
    }

    /// A number that tells visitors apart: by the session, or else by address and agent.
    pub fn visitor(&self) -> u64 {
        let hasher = foldhash::fast::FixedState::default();
        match self.cookies.sessions.first() {
            Some(session) => hasher.hash_one(session),
            None => hasher.hash_one((self.client, self.head.headers.get(header::USER_AGENT))),
        }
    }

    /// The headers with which the request goes to the origin as it is.
    pub fn onward_headers(&self, site: &Site) -> HeaderMap {
        let mut headers = self.head.headers.clone();
        // HTTP/2 may split the cookies over many lines, and HTTP/1 may not.
        if self.cookies.has_ours || self.head.headers.get_all(header::COOKIE).iter().nth(1).is_some() {
            let theirs = cookies::sent(&self.head.headers)
                .filter(|cookie| site.vocabulary.cookie(&cookie.name, cookie.value) != CookieKind::Ours);
            cookies::replace(&mut headers, theirs.map(|cookie| cookie.text));
        }
        forwarded::add_peer(&mut headers, self.peer.address);
        headers
    }

    /// The headers that ask for the whole page, uncompressed.
    pub fn whole_page_headers(&self, site: &Site) -> HeaderMap {
        let mut headers = self.onward_headers(site);
        CONDITIONS.into_iter().for_each(|name| drop(headers.remove(name)));
        headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        headers
    }

    /// The same, with no cookie that the key does not hold.
    pub fn fill_headers(&self, site: &Site) -> HeaderMap {
        let mut headers = self.whole_page_headers(site);
        cookies::replace(&mut headers, personal(&self.head.headers, site).map(|cookie| cookie.text));
        headers
    }
}
