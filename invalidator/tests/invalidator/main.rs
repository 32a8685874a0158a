//! The invalidator against real servers, and against binlog files.

mod connections;
mod failures;
mod files;
mod harness;
mod rows;
mod startup;
mod statements;
mod unrelated;
mod visibility;
