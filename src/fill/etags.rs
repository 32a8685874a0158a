//! The `ETag` of a mapped page. The origin's validators need not cover all that the page shows: a `Last-Modified` is
//! often one row's date. So a date never earns a 304, and the origin's tag is used only until it has been seen to lie.

use std::{hash::BuildHasher, sync::atomic::Ordering::Relaxed};

use http::{HeaderMap, HeaderValue, header};
use parking_lot::Mutex;

use crate::{eviction::Aging, site::Lessons};

/// This many pages' tags are remembered.
const REMEMBERED: usize = 16_384;

/// By a hash of a page's key and its origin's tag, the page's digest.
pub struct Etags(Mutex<Aging<[u8; 16]>>);

impl Default for Etags {
    fn default() -> Self {
        Self(Mutex::new(Aging::new(REMEMBERED)))
    }
}

impl Etags {
    /// Gives the page a tag made from its body, if the origin's is missing beside a date, or cannot be believed.
    pub fn correct(&self, lessons: &Lessons, key: u64, digest: [u8; 16], headers: &mut HeaderMap, body: &[u8]) {
        let needs_ours = match headers.get(header::ETAG) {
            None => headers.contains_key(header::LAST_MODIFIED),
            Some(tag) => {
                let place = foldhash::fast::FixedState::default().hash_one((key, tag));
                if *self.0.lock().touch(place, || digest) != digest {
                    lessons.has_fixed_etag.store(true, Relaxed);
                }
                lessons.has_fixed_etag.load(Relaxed)
            }
        };
        if needs_ours {
            let hash = u128::from_be_bytes(mapping::digest(0, [], body, &[]));
            headers.insert(header::ETAG, HeaderValue::try_from(format!("\"{hash:032x}\"")).expect("it is hex digits"));
        }
    }
}
