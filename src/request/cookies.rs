//! What a request's cookies say about who may share its page.

use http::HeaderMap;

use crate::{
    message::cookies::{self, Pair},
    site::{BLANK_MARK, CookieKind, Site},
    store::{Audience, Secret},
};

/// Further session cookies are still part of the key, but end no pages.
const MOST_SESSIONS: usize = 8;

#[derive(Default)]
pub struct Cookies {
    /// One for each session cookie, unless the session is marked as blank.
    pub sessions: Vec<Secret>,
    /// Whether any cookie is of a kind that only its route can judge.
    pub unknown: bool,
    /// Whether it has a blank session, or a cookie that changes no shared page but may change any other.
    pub harmless: bool,
    /// Whether the request has our mark of a blank session, valid or not.
    pub marked: bool,
    /// Whether it has any cookie of ours, the mark included.
    pub has_ours: bool,
}

impl Cookies {
    pub fn of(headers: &HeaderMap, site: &Site) -> Self {
        let (mut found, mut mark) = (Self::default(), None);
        for pair in cookies::sent(headers) {
            match site.vocabulary.cookie(&pair.name, pair.value) {
                CookieKind::Session if found.sessions.len() < MOST_SESSIONS => found.sessions.push(site.session(&pair)),
                CookieKind::Ours => {
                    found.has_ours = true;
                    mark = mark.or((pair.name == BLANK_MARK).then_some(pair.value));
                }
                CookieKind::Unknown => found.unknown = true,
                CookieKind::Harmless => found.harmless = true,
                _ => {}
            }
        }
        found.marked = mark.is_some();
        if mark.is_some_and(|mark| {
            site.mapping.strangers.is_some()
                && blank_mark(site, cookies::sent(headers)).is_some_and(|due| due.as_bytes() == mark)
        }) {
            found.sessions.clear();
            found.harmless = true;
        }
        found
    }

    /// The least audience that a shared page must have, for this visitor to be given it.
    pub fn audience(&self) -> Audience {
        match (self.unknown, self.sessions.is_empty()) {
            (true, _) => Audience::AnyCookies,
            (false, false) => Audience::Sessions,
            (false, true) => Audience::Anonymous,
        }
    }
}

/// The cookies that a personal fill sends, and that its page is keyed by.
pub fn personal<'a>(headers: &'a HeaderMap, site: &'a Site) -> impl Iterator<Item = Pair<'a>> {
    cookies::sent(headers).filter(|pair| {
        !matches!(site.vocabulary.cookie(&pair.name, pair.value), CookieKind::Ignored | CookieKind::Ours)
    })
}

/// The value of the mark that vouches for just these session cookies. `None` if there are none. It is no secret, since
/// all that a forged mark can get is the public page.
pub fn blank_mark<'a>(site: &Site, jar: impl IntoIterator<Item = Pair<'a>>) -> Option<String> {
    let sessions = jar.into_iter().filter(|pair| site.vocabulary.cookie(&pair.name, pair.value) == CookieKind::Session);
    let mut texts: Vec<_> = sessions.map(|pair| pair.text).collect();
    texts.sort_unstable();
    (!texts.is_empty()).then(|| Secret::of(texts).abridged())
}
