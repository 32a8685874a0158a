//! What finds a stored page: its key, and then its variant.

use http::{HeaderMap, HeaderName, HeaderValue, header};
use sha2::{Digest, Sha256};

use crate::message::headers::{detached, members};

/// A SHA-256 of something secret, such as a visitor's cookies, so that its value need not be kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Secret([u8; 32]);

impl Secret {
    /// The hash of these parts, in this order.
    pub fn of<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut hash = Sha256::new();
        for part in parts {
            hash.update(part.len().to_be_bytes());
            hash.update(part);
        }
        Self(hash.finalize().into())
    }

    pub(crate) fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    pub(crate) fn to_bytes(self) -> [u8; 32] {
        self.0
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Its first 64 bits in hex, from which nothing can be learned of a session's id.
    pub(crate) fn abridged(&self) -> String {
        format!("{:016x}", u64::from_be_bytes(*self.0.first_chunk().expect("it has 32 bytes")))
    }
}

/// What a page is stored under. The parts stay apart, so that no two requests can spell the same key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Key {
    /// The `Host` header.
    pub host: Option<HeaderValue>,
    /// The path and query, less the ignored parameters.
    pub target: String,
    /// The request headers that are part of the key: those by which a proxy restates the request, and those that
    /// select a variant of a mapped page. An empty value stands for a header that the fill leaves out.
    pub forwarding: Vec<(HeaderName, HeaderValue)>,
    /// `None` for the copy that everybody shares.
    pub cookies: Option<Secret>,
}

impl Key {
    /// A copy that may outlive its request.
    pub fn detached(&self) -> Self {
        let forwarding = self.forwarding.iter().map(|(name, value)| (name.clone(), detached(value))).collect();
        Self { host: self.host.as_ref().map(detached), target: self.target.clone(), forwarding, cookies: self.cookies }
    }

    /// The bytes that it takes.
    pub fn size(&self) -> usize {
        let forwarding = self.forwarding.iter().map(|(name, value)| name.as_str().len() + value.len() + 128);
        self.target.len() + self.host.as_ref().map_or(0, HeaderValue::len) + forwarding.sum::<usize>()
    }
}

/// The request headers that the origin's `Vary` names, with the members that the fill sent in each.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Variant(Vec<(HeaderName, Vec<Box<[u8]>>)>);

impl Variant {
    /// The variant of a request, for a response that varies on these headers.
    pub fn new(names: impl IntoIterator<Item = HeaderName>, request: &HeaderMap) -> Self {
        Self(names.into_iter().map(|name| (name.clone(), members(request, &name).map(Box::from).collect())).collect())
    }

    /// Whether another request has the same values.
    pub fn suits(&self, request: &HeaderMap) -> bool {
        self.0.iter().all(|(name, stored)| {
            let same = |a: &[u8], b: &[u8]| a == b || (name == header::ACCEPT_LANGUAGE && a.eq_ignore_ascii_case(b));
            let mut sent = members(request, name);
            stored.iter().all(|member| sent.next().is_some_and(|other| same(member, other))) && sent.next().is_none()
        })
    }

    /// Each member that its fill sent, with its header.
    pub(crate) fn members(&self) -> impl Iterator<Item = (&HeaderName, &[u8])> {
        self.0.iter().flat_map(|(name, members)| members.iter().map(move |member| (name, &**member)))
    }

    /// The headers that it varies on.
    pub fn names(&self) -> impl Iterator<Item = &HeaderName> {
        self.0.iter().map(|(name, _)| name)
    }

    /// The bytes that it takes.
    pub fn size(&self) -> usize {
        self.0.iter().map(|(_, members)| 96 + members.iter().map(|member| member.len() + 32).sum::<usize>()).sum()
    }
}
