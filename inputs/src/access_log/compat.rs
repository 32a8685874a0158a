//! The reader of access logs as release 0.1.0 offered it.

#![expect(missing_docs, reason = "the fields are those of `Entry`")]

use std::{path::Path, time::Duration};

use super::{Entry, for_each};

/// An [`Entry`] whose size is 0 where the log has none.
pub struct Request {
    pub time: jiff::Timestamp,
    pub host: Option<String>,
    pub client: String,
    pub agent: String,
    pub method: String,
    pub target: String,
    pub status: u16,
    pub size: u32,
    pub took: Duration,
}

/// As [`for_each`].
pub fn read(path: &Path, mut each: impl FnMut(Request)) -> anyhow::Result<()> {
    let convert = |Entry { time, host, client, agent, method, target, status, size, took }| {
        each(Request { time, host, client, agent, method, target, status, size: size.unwrap_or(0), took });
    };
    for_each(path, convert).map(drop)
}
