//! The commands that run once and exit, or that run beside a server.

pub mod admin_client;
pub mod doctor;
pub mod serve;
mod signals;
pub mod tail;
pub mod tap;
pub mod warm;
