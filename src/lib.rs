//! The cache server. [`server::Server::start`] assembles it, and `docs/architecture.md` follows a hit, a miss and a
//! write through it.
//!
//! The modules are listed by layer, from the top. A module uses only those that are listed after it, and
//! `tests/rowfresh/layers.rs` holds them to that.

#![warn(missing_docs)]

// The paths that earlier releases made public.
mod compat;

// Commands: the command line, the config file, and the assembly of all that follows.
mod commands;

pub mod server;

pub mod config;

pub mod simulate;

// Edges and workers: what listens, and what runs in the background.
mod edges;

mod handover;

mod workers;

// Requests: the steps from a request to its response.
mod request;

// Fills: the one way to render a page and store it.
mod fill;

// Parts: each has one job, and knows nothing of requests.
mod audits;

mod state;

mod freshness;

mod front;

mod setup;

mod site;

pub mod tap;

pub mod store;

mod access_log;

mod counters;

mod row_keys;

mod database;

mod origin;

// Ground: values and algorithms, with no state that the server shares.
pub mod prefetching;

pub mod eviction;

mod message;

mod reason;

mod stall;

mod statement;

mod tls;

pub use commands::{
    admin_client::{Explain, Purge},
    doctor, serve, tail,
    tap::TapFlags,
    warm,
};
pub use compat::*;
