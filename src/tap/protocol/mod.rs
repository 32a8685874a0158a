//! The MySQL client protocol, read in passing. Nothing here alters a byte or touches a socket.

mod handshake;
mod observer;
mod parameters;
mod reply;
pub mod rows;
mod wire;

pub use handshake::{TLS_REQUEST_LENGTH, is_tls_request};
pub use observer::Observer;
pub use wire::{HEADER_LENGTH, payload_length};
