//! The tasks that run in the background for as long as the server does.

pub mod auditor;
pub mod checker;
pub mod health;
pub mod memory;
pub mod prefetcher;
pub mod reaper;
pub mod refiller;
pub mod supervisor;
