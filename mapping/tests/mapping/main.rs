//! The mapping crate's tests, a module for each topic.

mod filters;
mod routes;
mod sql;
