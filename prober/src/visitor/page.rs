//! A response, and the cookies that it sets.

use cookie_store::RawCookie;
use jiff::Timestamp;
use reqwest::header::{self, HeaderMap, HeaderName};
use url::Url;

/// A shorter cookie value could stand in a page by chance, and is no session's id.
const SHORTEST_SECRET: usize = 8;

/// A response, read whole.
pub struct Page {
    pub url: Url,
    /// When it was asked for.
    pub at: Timestamp,
    pub status: u16,
    pub headers: HeaderMap,
    pub cookies: Vec<SetCookie>,
    pub body: Vec<u8>,
}

/// One `Set-Cookie` line.
#[derive(Clone)]
pub struct SetCookie {
    pub name: String,
    pub value: String,
    /// Whether the request had no such cookie, or another value of it.
    pub is_new: bool,
    /// If scripts can read it, the attributes that hold on any host and at any time.
    pub readable: Option<String>,
}

impl SetCookie {
    /// `sent` has the names and values of the request's cookies.
    pub(super) fn new(cookie: &RawCookie, sent: &[(String, String)]) -> Self {
        let (name, value) = (cookie.name().to_owned(), cookie.value().to_owned());
        let attributes = [
            Some(format!("Path={}", cookie.path().unwrap_or("/"))),
            cookie.max_age().map(|age| format!("Max-Age={}", age.whole_seconds())),
            cookie.same_site().map(|same_site| format!("SameSite={same_site}")),
            (cookie.secure() == Some(true)).then(|| "Secure".to_owned()),
        ];
        let attributes = Vec::from_iter(attributes.into_iter().flatten()).join("; ");
        let is_new = !sent.iter().any(|(old_name, old_value)| *old_name == name && *old_value == value);
        Self { name, value, is_new, readable: (cookie.http_only() != Some(true)).then_some(attributes) }
    }

    /// Whether a text holds the cookie's value, and not by chance.
    pub fn shows_in(&self, text: &[u8]) -> bool {
        self.value.len() >= SHORTEST_SECRET && String::from_utf8_lossy(text).contains(&self.value)
    }
}

impl Page {
    pub fn headers(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()))
    }

    /// The items of a header that holds a list, in lower case.
    pub fn list(&self, name: HeaderName) -> Vec<String> {
        let lines = self.headers.get_all(name).into_iter().filter_map(|line| line.to_str().ok());
        lines.flat_map(|line| line.split(',')).map(|item| item.trim().to_lowercase()).collect()
    }

    /// Its `Content-Type` in lower case, without parameters.
    pub fn media_type(&self) -> String {
        let whole = self.headers.get(header::CONTENT_TYPE).and_then(|line| line.to_str().ok()).unwrap_or_default();
        whole.split(';').next().unwrap_or_default().trim().to_lowercase()
    }

    /// Whether its `Vary` names a request header that may choose its data.
    pub fn follows_headers(&self) -> bool {
        self.list(header::VARY).iter().any(|name| !["accept-encoding", "cookie", "origin"].contains(&name.as_str()))
    }
}
