//! A whole access log in memory, for experiments that replay it many times. The commands read logs as a stream.

use std::path::Path;

use foldhash::HashMap;

use super::{log, replay::Request};

/// A log's requests, with the URLs and routes that their numbers stand for.
pub struct Trace {
    /// Every request, in the log's order.
    pub requests: Vec<Request>,
    /// The target of each cacheable request's key.
    pub targets: HashMap<u64, String>,
    /// Each route's pattern.
    pub routes: Vec<String>,
}

impl Trace {
    /// Reads a log in any format that `rowfresh simulate` reads.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let (mut requests, mut targets) = (Vec::new(), HashMap::default());
        let summary = log::read(path, |request, target| {
            if request.cacheable {
                targets.entry(request.page.key).or_insert(target);
            }
            requests.push(request);
        })?;
        Ok(Self { requests, targets, routes: summary.routes })
    }
}
