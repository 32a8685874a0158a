//! An access log as requests to replay.

use super::replay::Request;
use crate::eviction::{PageInfo, RouteId, Routes, page_key};
use anyhow::{Context, ensure};
use foldhash::HashMap;
use inputs::access_log;
use std::path::Path;
use std::time::Duration;

pub struct Trace {
    pub requests: Vec<Request>,
    /// The target of each cacheable request's key.
    pub targets: HashMap<u64, String>,
    /// Each route's pattern.
    pub routes: Vec<String>,
}

impl Trace {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        Self::gather(path).with_context(|| format!("cannot use the log {}", path.display()))
    }

    fn gather(path: &Path) -> anyhow::Result<Self> {
        let (mut routes, mut requests, mut targets) = (Routes::new(RouteId(0)), Vec::new(), HashMap::default());
        let (mut start, mut at) = (None, Duration::ZERO);
        access_log::read(
            path,
            |access_log::Request { time, client, agent, method, target, status, size, took, .. }| {
                // Lines are written as requests end, so their times can run backwards a little.
                at = at.max(time.duration_since(*start.get_or_insert(time)).try_into().unwrap_or_default());
                let page =
                    PageInfo { key: page_key(&target), route: routes.of(&target), size: size.into(), cost: took };
                let cacheable = method.eq_ignore_ascii_case("GET") && status == 200;
                if cacheable {
                    targets.entry(page.key).or_insert(target);
                }
                requests.push(Request { at, visitor: page_key(&format!("{client} {agent}")), page, cacheable });
            },
        )?;
        ensure!(!targets.is_empty(), "it has no GET with status 200 in a common, combined, JSON or W3C format");
        Ok(Self { requests, targets, routes: routes.named })
    }
}
