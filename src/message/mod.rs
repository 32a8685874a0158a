//! HTTP messages: their bodies, and what their headers say. Nothing here knows of the store or the origin.

pub mod body;
pub mod coding;
pub mod conditional;
pub mod cookies;
pub mod forms;
pub mod forwarded;
pub mod headers;
pub mod nonces;
pub mod stand_in;
pub mod wire;
