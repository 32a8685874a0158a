//! The staging database: what it holds, how it is changed, and how it is put back. Nothing here knows of pages.

mod checksum;
pub mod connection;
mod database_url;
pub mod error;
pub mod general_log;
pub mod journal;
pub mod layout;
pub mod preflight;
pub mod sandbox;
pub mod sql;
mod triggers;
