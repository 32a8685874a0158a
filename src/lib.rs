//! The cache server. [`server::Server::start`] assembles it; `docs/architecture.md` follows a request and a write
//! through it.

mod access_log;
pub mod admin;
mod auditor;
pub mod config;
mod database;
pub mod doctor;
pub mod eviction;
mod freshness;
mod front;
mod listen;
mod memory;
mod message;
mod origin;
pub mod prefetch;
mod proxy;
mod renewal;
pub mod server;
mod setup;
pub mod simulate;
mod site;
mod stall;
mod statement;
pub mod store;
pub mod tail;
pub mod tap;
mod tls;
