//! Comparing two renders of a page. MD5 serves for that alone, never for cache keys.

use std::borrow::Cow;

use md5::{Digest, Md5};
use regex::bytes::Regex;
use serde::{Deserialize, Serialize};

/// Headers that describe the transfer or the moment, not the page.
const INCIDENTAL: &str = "accept-ranges age cache-status cf-ray connection content-encoding content-length date etag \
    expires keep-alive last-modified server server-timing set-cookie traceparent transfer-encoding vary via \
    x-request-id x-runtime";

/// A span that changes with no write, such as a request id, as a regular expression.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Mask(Regex);

impl TryFrom<String> for Mask {
    type Error = regex::Error;

    fn try_from(text: String) -> Result<Self, regex::Error> {
        Regex::new(&text).map(Self)
    }
}

impl From<Mask> for String {
    fn from(mask: Mask) -> Self {
        mask.0.as_str().to_owned()
    }
}

impl Mask {
    /// The span of the expression's first group, in each of its matches.
    pub fn groups<'a>(&'a self, text: &'a [u8]) -> impl Iterator<Item = std::ops::Range<usize>> + 'a {
        self.0.captures_iter(text).filter_map(|found| Some(found.get(1)?.range()))
    }
}

impl PartialEq for Mask {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_str() == other.0.as_str()
    }
}

/// The text without its masked spans.
pub fn masked<'a>(text: &'a [u8], masks: &[Mask]) -> Cow<'a, [u8]> {
    masks.iter().fold(Cow::Borrowed(text), |text, mask| mask.0.replace_all(&text, b"").into_owned().into())
}

/// The headers that are part of a page, as masks see them: `name: value`, in the order of their lower-case names.
pub fn lines<'a>(headers: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Vec<Vec<u8>> {
    let mut headers: Vec<_> = headers.into_iter().filter(|(name, _)| !crate::text::listed(INCIDENTAL, name)).collect();
    headers.sort_by_key(|(name, _)| *name);
    headers.into_iter().map(|(name, value)| [name.as_bytes(), b": ", value].concat()).collect()
}

/// The MD5 of a page's status, meaningful headers and decoded body.
pub fn digest<'a>(
    status: u16,
    headers: impl IntoIterator<Item = (&'a str, &'a [u8])>,
    body: &[u8],
    masks: &[Mask],
) -> [u8; 16] {
    let mut hash = Md5::new_with_prefix(status.to_be_bytes());
    for line in lines(headers) {
        hash.update(masked(&line, masks));
        hash.update(b"\n");
    }
    hash.update(b"\n");
    hash.update(masked(body, masks));
    hash.finalize().into()
}

/// A hash of a text that is short enough to list in a mapping.
pub(crate) fn short_hash(text: &[u8]) -> u32 {
    u128::from_be_bytes(digest(0, [], text, &[])) as u32
}
