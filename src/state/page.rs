//! A page as the state file has it.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant, SystemTime},
};

use bytes::Bytes;
use foldhash::HashSet;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use serde::{Deserialize, Serialize};

use super::{
    redaction,
    watch::{Names, SavedWatch},
};
use crate::{
    eviction::RouteId,
    message::{coding::Coding, headers::sets_cookie, nonces::Nonces},
    statement::{Checks, Digest, Outcome, Query, Session, Statement},
    store::{Audience, Key, Life, Page, Variant},
};

const AUDIENCES: [Audience; 3] = [Audience::Anonymous, Audience::Sessions, Audience::AnyCookies];
const CODINGS: [Coding; 2] = [Coding::Br, Coding::Gzip];

/// Headers' names and values.
type Lines = Vec<(String, Vec<u8>)>;

/// The key of a shared page.
#[derive(Serialize, Deserialize)]
pub struct SavedKey {
    host: Option<Vec<u8>>,
    target: String,
    forwarding: Lines,
}

#[derive(Serialize, Deserialize)]
pub struct SavedPage<'a> {
    key: SavedKey,
    /// The names that it varies on, and the headers that its fill sent for them.
    varies_on: Vec<String>,
    variant: Lines,
    /// A place in [`AUDIENCES`].
    audience: usize,
    route: u32,
    mapped: bool,
    /// Each with a place in `statements`, if it can be checked.
    watches: Vec<(SavedWatch, Option<usize>)>,
    statements: Vec<(Query, Outcome, Option<Digest>)>,
    status: u16,
    headers: Lines,
    #[serde(borrow)]
    body: Raw<'a>,
    /// By a place in [`CODINGS`].
    #[serde(borrow)]
    encoded: Vec<(usize, Raw<'a>)>,
    /// For a page with nonces, whether it is compressed.
    nonces: Option<bool>,
    digest: [u8; 16],
    born: SystemTime,
    /// The fields of [`Life`], in their order.
    life: [Duration; 4],
    cost: Duration,
    hits: u32,
}

/// Bytes that are written in one piece, and not one by one as a list is.
#[derive(Deserialize)]
struct Raw<'a>(&'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_bytes(self.0)
    }
}

fn lines<'a>(headers: impl IntoIterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> Lines {
    headers.into_iter().map(|(name, value)| (name.to_string(), value.as_bytes().to_vec())).collect()
}

fn headers<T: FromIterator<(HeaderName, HeaderValue)>>(lines: Lines) -> Option<T> {
    lines.into_iter().map(|(name, value)| Some((name.try_into().ok()?, value.try_into().ok()?))).collect()
}

impl SavedKey {
    /// `None` for a key that has cookies in it.
    pub fn of(key: &Key) -> Option<Self> {
        let has_cookies = key.cookies.is_some() || key.forwarding.iter().any(|(name, _)| name == header::COOKIE);
        (!has_cookies).then(|| Self {
            host: key.host.as_ref().map(|host| host.as_bytes().to_vec()),
            target: key.target.clone(),
            forwarding: lines(key.forwarding.iter().map(|(name, value)| (name, value))),
        })
    }

    /// `None` if a header is none that HTTP allows.
    pub fn into_key(self) -> Option<Key> {
        let host = self.host.map(HeaderValue::try_from).transpose().ok()?;
        Some(Key { host, target: self.target, forwarding: headers(self.forwarding)?, cookies: None })
    }
}

impl<'a> SavedPage<'a> {
    /// `None` for a page that is personal, is selected by a cookie or sets one, or is in doubt or excused. `now` is a moment
    /// before the call, so the page is never taken for younger than it is.
    pub fn of(page: &'a Page, now: SystemTime) -> Option<Self> {
        if sets_cookie(&page.headers) || page.checks.in_doubt() || page.excuse.get().is_some() {
            return None;
        }
        let (key, mut watches, mut statements) = (SavedKey::of(&page.key)?, Vec::new(), Vec::<&Arc<Statement>>::new());
        let is_secret = |text: &str| redaction::may_hold_secret(text, &page.key.target);
        for (place, watch) in page.watches.iter().enumerate() {
            let check = page.checks.of_watch(place).and_then(|statement| {
                if statements.last().is_none_or(|last| !Arc::ptr_eq(last, statement)) {
                    (!redaction::any_text(&statement.query, is_secret)).then(|| statements.push(statement))?;
                }
                Some(statements.len() - 1)
            });
            watches.push((SavedWatch::of(watch, &redaction::widened(&watch.rows, &is_secret)), check));
        }
        let saved = |statement: &Arc<Statement>| {
            Some((statement.query.clone(), *statement.result.get()?, statement.found_rows.get().copied()))
        };
        let place_of = |coding| CODINGS.iter().position(|known| known == coding).expect("each coding is listed");
        let Life { age, fresh, while_revalidating, if_error } = page.life;
        Some(Self {
            key,
            varies_on: page.variant.names().map(ToString::to_string).collect(),
            variant: page.variant.members().map(|(name, member)| (name.to_string(), member.to_vec())).collect(),
            audience: AUDIENCES.iter().position(|audience| *audience == page.audience)?,
            route: page.route.0,
            mapped: page.mapped,
            watches,
            statements: statements.into_iter().map(saved).collect::<Option<_>>()?,
            status: page.status.as_u16(),
            headers: lines(&page.headers),
            body: Raw(&page.body.bytes),
            encoded: page.encoded.iter().map(|(coding, content)| (place_of(coding), Raw(&content.bytes))).collect(),
            nonces: page.nonces.as_ref().map(|nonces| nonces.has_gzip()),
            digest: page.digest,
            born: now.checked_sub(page.born.elapsed())?,
            life: [age, fresh, while_revalidating, if_error],
            cost: page.cost,
            hits: page.hits.load(Relaxed),
        })
    }
}

/// Makes pages of saved ones. They share their names and sessions, as they did before.
pub struct Restorer {
    with_checks: bool,
    names: Names,
    sessions: HashSet<Arc<Session>>,
}

impl Restorer {
    pub fn new(with_checks: bool) -> Self {
        Self { with_checks, names: Names::default(), sessions: HashSet::default() }
    }

    /// `None` if it holds what no page could.
    pub fn page(&mut self, saved: SavedPage) -> Option<Page> {
        let (headers, body): (HeaderMap, _) = (headers(saved.headers)?, Bytes::copy_from_slice(saved.body.0));
        let statements = Vec::from_iter(saved.statements.into_iter().map(|saved| self.statement(saved)));
        let with_check = |(watch, check): (SavedWatch, Option<usize>)| {
            (watch.into_watch(&mut self.names), check.and_then(|place| statements.get(place).cloned()))
        };
        let (watches, checks): (_, Vec<_>) = saved.watches.into_iter().map(with_check).unzip();
        let varies_on: Vec<HeaderName> = saved.varies_on.iter().map(|name| name.parse().ok()).collect::<Option<_>>()?;
        let encoded = |(place, Raw(bytes))| Some((*CODINGS.get::<usize>(place)?, Bytes::copy_from_slice(bytes).into()));
        let nonces = match saved.nonces {
            Some(compressed) => Some(Box::new(Nonces::find(&headers, &body, compressed).ok()??)),
            None => None,
        };
        let [age, fresh, while_revalidating, if_error] = saved.life;
        Some(Page {
            variant: Variant::new(varies_on, &self::headers(saved.variant)?),
            audience: *AUDIENCES.get(saved.audience)?,
            mapped: saved.mapped,
            watches,
            checks: if self.with_checks && !statements.is_empty() { Checks::new(checks) } else { Checks::default() },
            status: StatusCode::from_u16(saved.status).ok()?,
            headers,
            body: body.into(),
            encoded: saved.encoded.into_iter().map(encoded).collect::<Option<_>>()?,
            nonces,
            digest: saved.digest,
            born: Instant::now().checked_sub(saved.born.elapsed().ok()?)?,
            life: Life { age, fresh, while_revalidating, if_error },
            cost: saved.cost,
            hits: saved.hits.into(),
            ..Page::new(saved.key.into_key()?, RouteId(saved.route))
        })
    }

    fn statement(&mut self, (mut query, outcome, found_rows): (Query, Outcome, Option<Digest>)) -> Arc<Statement> {
        match self.sessions.get(&query.session) {
            Some(known) => query.session = known.clone(),
            None => self.sessions.extend([query.session.clone()]),
        }
        Arc::new(Statement {
            query,
            result: outcome.into(),
            found_rows: found_rows.map_or_else(Default::default, Into::into),
        })
    }
}
