//! What an application hands to every stranger, and how a page can be shared in spite of it.
//! `docs/sessions.md` has the reasoning.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use serde::{Deserialize, Serialize};

use crate::Mask;

/// What the prober found with the owner's consent, `--share-forms`. Cookies are known by their exact names.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Strangers {
    /// Cookies that give every stranger a session, which holds nothing until the visitor does something.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub sessions: BTreeSet<String>,
    /// Cookies that hold only the secret of form tokens, and change nothing else in a page. Where scripts can read
    /// one, it has the attributes with which it is set, such as `Path=/; SameSite=Lax`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub token_cookies: BTreeMap<String, Option<String>>,
    /// Cookies that every stranger is given with the same value, each with the [`Self::fingerprint`] of that value.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub constant_cookies: BTreeMap<String, String>,
    /// Cookies that browsing sets, and that the owner gives up on shared pages: `--drop-cookie`.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub dropped_cookies: BTreeSet<String>,
    /// Session cookies that a logged-in visitor is given again with each page, while the old value goes on working.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub renewed_cookies: BTreeSet<String>,
    /// Where tokens stand in a page. The first group of each expression is the token.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub token_places: Vec<Mask>,
    /// The names of the form fields that bring a token back.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub token_fields: BTreeSet<String>,
    /// The path and query of a page that has a token, for a request that does not say which page it came from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_page: Option<String>,
    /// The paths of pages that are not shared, but leave a blank session blank, such as the login page.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub blank_pages: BTreeSet<String>,
}

impl Strangers {
    /// The fewest letters and digits in a token that can be exchanged. A shorter stand-in could be met by chance.
    pub const SHORTEST_TOKEN: usize = 12;

    /// A hash by which a constant cookie's value is recognised, since the mapping holds no cookie's value.
    pub fn fingerprint(value: &str) -> String {
        crate::digest(0, [], value.as_bytes(), &[])[..8].iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// The spans of a page that stand where tokens do, in order and without overlap.
    pub fn tokens(&self, body: &[u8]) -> Vec<Range<usize>> {
        let mut spans: Vec<_> = self.token_places.iter().flat_map(|place| place.groups(body)).collect();
        spans.sort_by_key(|span| (span.start, span.end));
        spans.dedup_by(|later, earlier| later.start < earlier.end);
        spans
    }
}

/// The nonces that a response's `Content-Security-Policy` headers name. `headers` has names in lower case.
pub fn nonces<'a>(headers: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> BTreeSet<&'a [u8]> {
    let policies = headers.into_iter().filter(|(name, _)| name.starts_with("content-security-policy"));
    let sources = policies.flat_map(|(_, policy)| policy.split(|byte| b" ;,\t".contains(byte)));
    sources
        .filter_map(|source| source.strip_prefix(b"'nonce-")?.strip_suffix(b"'"))
        .filter(|nonce| !nonce.is_empty())
        .collect()
}
