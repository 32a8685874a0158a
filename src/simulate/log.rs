//! An access log as the requests that the cache would have seen.

use std::{path::Path, time::Duration};

use anyhow::ensure;
use inputs::{access_log, address, kinds, secrets};

use super::replay::Request;
use crate::eviction::{PageInfo, RouteId, Routes, page_key};

/// What is known of a log once it has been read.
pub struct Summary {
    /// The patterns of the inferred routes, in the order of their numbers.
    pub routes: Vec<String>,
    /// How many requests were cacheable.
    pub cacheable: u64,
    /// How many of those had a size, and the sum of their sizes.
    pub sized: u64,
    pub bytes: u64,
}

/// Gives each request to `each` with its target, which has lost its tracking parameters as it would in the server.
/// A size that the log lacks is 0, and any other is at least 1. A log with no cacheable request is an error.
pub fn read(path: &Path, mut each: impl FnMut(Request, String)) -> anyhow::Result<Summary> {
    let mut routes = Routes::new(RouteId(0));
    let (mut start, mut at) = (None, Duration::ZERO);
    let mut summary = Summary { routes: Vec::new(), cacheable: 0, sized: 0, bytes: 0 };
    let mut redacted = 0_u64;
    let requests = access_log::for_each(path, |entry| {
        // Lines are written as requests end, so their times can run backwards a little.
        at = at.max(entry.time.duration_since(*start.get_or_insert(entry.time)).try_into().unwrap_or_default());
        let target = kinds::without_tracking(&entry.target);
        // The same path on another host is another page, and part of another visit.
        let host = entry.host.as_deref().and_then(address::host_name).map_or(0, |host| page_key(&host));
        let size = entry.size.map_or(0, |size| u64::from(size).max(1));
        let cacheable = entry.is_get() && entry.status == 200;
        // One redacted URL stands for many pages, and nothing says which. So each of its requests gets a key of its own.
        let is_redacted = cacheable && secrets::is_redacted(&target);
        redacted += u64::from(is_redacted);
        let key = if is_redacted { page_key(&redacted.to_string()) } else { page_key(&target) ^ host };
        let page = PageInfo { key, route: routes.of(&target), size, cost: entry.took };
        if cacheable {
            summary.cacheable += 1;
            summary.sized += u64::from(size > 0);
            summary.bytes += size;
        }
        let visitor = page_key(&format!("{} {}", entry.client, entry.agent)) ^ host;
        each(Request { at, visitor, page, cacheable }, target);
    })?;
    let name = path.display();
    ensure!(summary.cacheable > 0, "cannot use the log {name}: {}", access_log::no_page_among(requests));
    if redacted > 0 {
        eprintln!("Skipped {redacted} URLs of {name} that have a redacted value; their requests are never hits.");
    }
    Ok(Summary { routes: routes.named, ..summary })
}
