//! What a request's cookies say about who may share its page.

use cookie::Cookie;
use http::{HeaderMap, HeaderValue, header};

use crate::{
    site::Site,
    store::{Audience, Secret},
};

/// Further session cookies are still part of the key, but end no pages.
const MOST_SESSIONS: usize = 8;

#[derive(Default)]
pub struct Cookies {
    /// One for each session cookie.
    pub sessions: Vec<Secret>,
    /// Whether any cookie is neither a session's nor ignored, or cannot be read.
    pub unknown: bool,
    /// All that are not ignored, as they were sent.
    kept: Vec<Vec<u8>>,
}

impl Cookies {
    pub fn of(headers: &HeaderMap, site: &Site) -> Self {
        let mut cookies = Self::default();
        let lines = headers.get_all(header::COOKIE).into_iter();
        let pairs = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';')).map(<[u8]>::trim_ascii);
        for pair in pairs.filter(|pair| !pair.is_empty()) {
            match Cookie::parse(String::from_utf8_lossy(pair)) {
                Ok(cookie) if site.is_session_cookie(cookie.name()) => {
                    let secret = || Secret::of([cookie.name().as_bytes(), cookie.value().as_bytes()]);
                    cookies.sessions.extend((cookies.sessions.len() < MOST_SESSIONS).then(secret));
                }
                Ok(cookie) if site.is_ignored_cookie(cookie.name()) => continue,
                _ => cookies.unknown = true,
            }
            cookies.kept.push(pair.to_vec());
        }
        cookies
    }

    /// The least audience that a shared page must have, for this visitor to be given it.
    pub fn audience(&self) -> Audience {
        match (self.unknown, self.sessions.is_empty()) {
            (true, _) => Audience::AnyCookies,
            (false, false) => Audience::Sessions,
            (false, true) => Audience::Anonymous,
        }
    }

    /// A personal page is keyed by every cookie that its fill sent, not by the session's alone.
    pub fn secret(&self) -> Secret {
        Secret::of(self.kept.iter().map(Vec::as_slice))
    }

    /// Takes the ignored cookies out of a request: what the key does not hold, the origin must not see.
    pub fn rewrite(&self, headers: &mut HeaderMap) {
        headers.remove(header::COOKIE);
        if !self.kept.is_empty() {
            let line = HeaderValue::from_bytes(&self.kept.join(&b"; "[..])).expect("the bytes came from a header");
            headers.insert(header::COOKIE, line);
        }
    }
}
