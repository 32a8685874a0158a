//! Whether the origin's answer may be stored, for whom, and for how long.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderName, StatusCode, header};
use mapping::{Anonymous, CacheControl, Session, delta_seconds};

use crate::{
    eviction::RouteId,
    message::{
        conditional::validators,
        forwarded,
        headers::{cache_control, date, is_asset, is_event_stream, list, sets_cookie},
    },
    reason::Reason,
    setup::Setup,
    store::{Audience, Life},
};

/// RFC 9110 lets these be stored with no stated lifetime.
const BY_DEFAULT: [u16; 11] = [200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501];
/// These answer one request's credentials, conditions, size or pace, and say nothing of its URL.
const NEVER: [u16; 9] = [206, 304, 401, 407, 408, 412, 416, 429, 431];

pub struct Terms {
    /// The request headers that select the page.
    pub vary: Vec<HeaderName>,
    pub audience: Audience,
    pub life: Life,
}

/// The origin's answer, as far as it bears on storing.
struct Head<'a> {
    status: u16,
    headers: &'a HeaderMap,
    directives: CacheControl,
    varies_on_cookie: bool,
}

/// `route` is `None` outside the mapping. A `personal` page was fetched with a session, and is kept for it alone.
pub fn terms(
    setup: &Setup,
    route: Option<RouteId>,
    personal: bool,
    request: &HeaderMap,
    status: StatusCode,
    headers: &HeaderMap,
) -> Result<Terms, Reason> {
    if status.is_informational() || NEVER.contains(&status.as_u16()) {
        return Err(Reason::Status);
    } else if sets_cookie(headers) {
        return Err(Reason::SetCookie);
    } else if is_event_stream(headers) {
        return Err(Reason::EventStream);
    }
    let mut head =
        Head { status: status.as_u16(), headers, directives: cache_control(headers), varies_on_cookie: false };
    let coded_on_request = request.get(header::ACCEPT_ENCODING).is_some_and(|codings| codings != "identity");
    let mut vary = Vec::new();
    for name in list(headers, header::VARY) {
        match HeaderName::try_from(&name) {
            // The key already holds every cookie that the origin saw, and a page must hold none of their values.
            Ok(header::COOKIE) => head.varies_on_cookie = true,
            // A fill asks for no coding, so one that comes anyway cannot be told apart.
            Ok(header::ACCEPT_ENCODING) if headers.contains_key(header::CONTENT_ENCODING) && !coded_on_request => {
                return Err(Reason::Vary);
            }
            Ok(header::ACCEPT_ENCODING) => {}
            // We add these two after the look-up. The key covers the first, and the second is each visitor's own.
            _ if name == "x-forwarded-proto" => {}
            Ok(header) if forwarded::is_address(&header) => return Err(Reason::Vary),
            Ok(header) if name != "*" => vary.push(header),
            _ => return Err(Reason::Vary),
        }
    }
    let (audience, life) = match route {
        Some(route) => head.mapped(setup, route, personal)?,
        None => head.unmapped(setup)?,
    };
    Ok(Terms { vary, audience, life })
}

impl Head<'_> {
    /// The binlog keeps the page fresh, so the origin's headers can shorten its life but need not give it one.
    fn mapped(&self, setup: &Setup, id: RouteId, personal: bool) -> Result<(Audience, Life), Reason> {
        let (route, backstop) = (setup.site.route(id), setup.site.lifetime(id, personal));
        let (stated, is_page) = (self.stated_lifetime(), self.status == 200);
        let lasting = matches!(self.status, 301 | 308 | 404 | 410)
            || (matches!(self.status, 302 | 303 | 307) && stated.is_some());
        if !is_page && (personal || !lasting) {
            return Err(Reason::Status);
        }
        let has = |name| self.directives.has(name);
        let obedient = match stated {
            _ if has("no-cache") || (has("private") && !personal) => Duration::ZERO,
            stated => stated.map_or(backstop, |stated| stated.saturating_sub(self.age()).min(backstop)),
        };
        let verified = is_page && !personal && route.anonymous == Anonymous::Verified;
        let has_sessions = if personal { setup.site.mapping.strangers.is_some() } else { route.blank_session };
        let is_phps_default = is_page && has_sessions && self.directives.is_phps_default();
        let fresh = if verified || is_phps_default { backstop } else { obedient };
        if (has("no-store") && !is_phps_default) || fresh.is_zero() {
            return Err(Reason::CacheControl);
        }
        // The prober compared pages. What a stranger does not find, such as a draft, its author may.
        let same = is_page && route.session == Session::Same;
        let life = if personal { Life { fresh, ..Life::default() } } else { self.life(setup, fresh) };
        Ok((if same { Audience::Sessions } else { Audience::Anonymous }, life))
    }

    /// RFC 9111, for a shared cache.
    fn unmapped(&self, setup: &Setup) -> Result<(Audience, Life), Reason> {
        let has = |name| self.directives.has(name);
        let known = StatusCode::from_u16(self.status).is_ok_and(|status| status.canonical_reason().is_some());
        if has("no-store") || has("private") || (has("must-understand") && !known) {
            return Err(Reason::CacheControl);
        }
        let (stated, asset) = (self.stated_lifetime(), is_asset(self.headers));
        if stated.is_none() && !has("public") && !BY_DEFAULT.contains(&self.status) {
            return Err(Reason::Status);
        }
        // Beside a database, an unmapped page is likely to be made from it, and a guess would serve it stale.
        let guessed = (asset || !setup.site.has_mapping).then(|| self.guessed_lifetime()).flatten();
        let lifetime = stated.or(guessed.map(|guess| guess.min(setup.fills.heuristic_lifetime)));
        let left = lifetime.filter(|_| !has("no-cache")).unwrap_or_default().saturating_sub(self.age());
        let life = self.life(setup, left.min(setup.fills.lifetime));
        let forbidden = stated.is_some() || has("no-cache");
        let worth_asking = (forbidden || asset) && !validators(self.headers).is_empty();
        if (life.fresh + life.while_revalidating + life.if_error).is_zero() && !worth_asking {
            return Err(if forbidden { Reason::CacheControl } else { Reason::Unmapped });
        }
        let for_all = self.status == 200 && !self.varies_on_cookie && (asset || has("public") || has("s-maxage"));
        Ok((if for_all { Audience::AnyCookies } else { Audience::Anonymous }, life))
    }

    fn life(&self, setup: &Setup, fresh: Duration) -> Life {
        let has = |name| self.directives.has(name);
        let strict = has("no-cache") || has("must-revalidate") || has("proxy-revalidate");
        let overdue = self.age().saturating_sub(self.stated_lifetime().unwrap_or_default());
        let grace = |name, ours| match self.directives.duration(name) {
            _ if strict => Duration::ZERO,
            Some(theirs) => theirs.saturating_sub(overdue),
            None if fresh.is_zero() || has("s-maxage") => Duration::ZERO,
            None => ours,
        };
        Life {
            age: self.age().min(Duration::from_secs(1 << 31)),
            fresh,
            while_revalidating: grace("stale-while-revalidate", setup.fills.stale_while_revalidate),
            if_error: grace("stale-if-error", setup.fills.stale_if_error),
        }
    }

    /// An `Expires` that cannot be read has passed.
    fn stated_lifetime(&self) -> Option<Duration> {
        let expires = self.headers.contains_key(header::EXPIRES).then(|| {
            date(self.headers, header::EXPIRES).and_then(|at| at.duration_since(self.date()).ok()).unwrap_or_default()
        });
        self.directives.duration("s-maxage").or(self.directives.duration("max-age")).or(expires)
    }

    fn guessed_lifetime(&self) -> Option<Duration> {
        Some(self.date().duration_since(date(self.headers, header::LAST_MODIFIED)?).ok()? / 10)
    }

    fn date(&self) -> SystemTime {
        date(self.headers, header::DATE).unwrap_or_else(SystemTime::now)
    }

    /// An `Age` that cannot be read, or is given twice, is beyond any lifetime.
    fn age(&self) -> Duration {
        let mut lines = self.headers.get_all(header::AGE).iter();
        let stated = match (lines.next(), lines.next()) {
            (None, _) => Duration::ZERO,
            (Some(line), None) => line.to_str().ok().and_then(delta_seconds).unwrap_or(Duration::MAX),
            _ => Duration::MAX,
        };
        // A date is cut to the second, so it may seem up to a second older than it is.
        stated.max(Duration::from_secs(self.date().elapsed().unwrap_or_default().as_secs().saturating_sub(1)))
    }
}
