//! Which connections to the origin have been used before. An origin may close one of those, for being idle, just as
//! a request is sent on it.

use std::hash::BuildHasher;

use http::Extensions;
use hyper_util::client::legacy::{Error, connect::HttpInfo};
use parking_lot::Mutex;

use crate::eviction::Aging;

const REMEMBERED: usize = 1024;

pub struct ReusedConnections(Mutex<Aging<()>>);

impl Default for ReusedConnections {
    fn default() -> Self {
        Self(Aging::new(REMEMBERED).into())
    }
}

fn id(connection: &Extensions) -> Option<u64> {
    let ends = connection.get::<HttpInfo>()?;
    Some(foldhash::fast::FixedState::default().hash_one((ends.local_addr(), ends.remote_addr())))
}

impl ReusedConnections {
    pub fn answered(&self, response: &Extensions) {
        if let Some(id) = id(response) {
            self.0.lock().touch(id, || ());
        }
    }

    /// Whether the request failed on a connection that had answered an earlier one.
    pub fn explains(&self, error: &Error) -> bool {
        let mut connection = Extensions::new();
        error.connect_info().inspect(|info| info.get_extras(&mut connection));
        id(&connection).is_some_and(|id| self.0.lock().remove(id).is_some())
    }
}
