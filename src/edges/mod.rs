//! What listens: the ports for visitors, and the admin port.

pub mod admin;
pub mod listen;
