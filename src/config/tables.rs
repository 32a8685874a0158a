//! The config file's `[tls]`, `[limits]` and `[health]` tables.

use std::{num::NonZeroUsize, path::PathBuf, time::Duration};

use bytesize::ByteSize;
use serde::{Deserialize, Deserializer, de::Error};

use crate::message::headers::LEAST_HEAD_LIMIT;

/// The `[tls]` table: a second port for visitors.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    /// Its address.
    pub listen: String,
    /// A PEM file, with the site's own certificate first.
    pub certificate: PathBuf,
    /// A PEM file with the private key.
    pub key: PathBuf,
}

/// The `[limits]` table.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// The most bytes in a request's line and headers.
    #[serde(deserialize_with = "header_size")]
    pub header_size: ByteSize,
    /// The most bytes in a path and query.
    pub url_length: NonZeroUsize,
    /// The most variants of one key.
    pub variants: NonZeroUsize,
    /// The most connections from visitors, and the most requests that await the origin.
    pub connections: NonZeroUsize,
    /// The most mapped fills at the origin at once, and as many unmapped ones.
    pub fills: NonZeroUsize,
    /// How long a visitor may keep us waiting.
    #[serde(deserialize_with = "not_zero")]
    pub client_timeout: Duration,
    /// How long an event stream or a WebSocket may be silent.
    #[serde(deserialize_with = "not_zero")]
    pub stream_timeout: Duration,
    /// How long the requests under way at a stop may take.
    #[serde(with = "humantime_serde")]
    pub shutdown_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        let count = |count| NonZeroUsize::new(count).expect("no default is zero");
        Self {
            header_size: ByteSize::kib(64),
            url_length: count(8192),
            variants: count(16),
            connections: count(8192),
            fills: count(64),
            client_timeout: Duration::from_secs(30),
            stream_timeout: Duration::from_secs(3600),
            shutdown_timeout: Duration::from_secs(10),
        }
    }
}

/// The `[health]` table.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Health {
    /// The page to ask for. Without one, an origin is healthy if it takes a connection.
    pub path: Option<String>,
    /// The `Host` of that request.
    pub host: Option<String>,
    /// The rest between two checks.
    #[serde(deserialize_with = "not_zero")]
    pub interval: Duration,
}

impl Default for Health {
    fn default() -> Self {
        Self { path: None, host: None, interval: Duration::from_secs(5) }
    }
}

pub fn one_or_many<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a URL in quotes, or a list of them")]
    enum Given {
        One(String),
        Many(Vec<String>),
    }
    Ok(match Given::deserialize(input)? {
        Given::One(one) => vec![one],
        Given::Many(many) => many,
    })
}

pub fn not_zero<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let time: Duration = humantime_serde::deserialize(input)?;
    let sane = (Duration::from_millis(1)..=Duration::from_secs(365 * 86_400)).contains(&time);
    if sane { Ok(time) } else { Err(D::Error::custom("this time must be from 1ms to 365d")) }
}

fn header_size<'de, D: Deserializer<'de>>(input: D) -> Result<ByteSize, D::Error> {
    let size = ByteSize::deserialize(input)?;
    let sane = (ByteSize::b(LEAST_HEAD_LIMIT as u64)..=ByteSize::mib(16)).contains(&size);
    if sane { Ok(size) } else { Err(D::Error::custom("header_size must be from 8KiB to 16MiB")) }
}
