//! The control channel, over which a separate tap sends its events to the caches that are attached to it.
//!
//! A cache sends a [`Request`] as each fill begins and ends. The tap sends events while the cache has a fill in flight,
//! and answers each request with a [`Notice::Done`] behind the events that came before it.

mod client;
mod server;
mod socket;
mod succession;

use std::io;

pub use client::{Client, Fill};
use serde::{Deserialize, Serialize};
pub use server::Caches;
pub use socket::ControlSocket;
pub use succession::OldTap;
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    net::UnixStream,
};

use super::event::Event;

/// What a tap says first, before the microseconds since its epoch. The number changes whenever a message's form does.
const GREETING: &[u8; 16] = b"rowfresh tap 01\n";
/// The most bytes that wait for one cache. A cache that falls further behind is detached.
const MAX_BACKLOG: usize = 16 << 20;

/// From a cache to the tap, as one byte.
#[derive(Clone, Copy)]
enum Request {
    Begin = 1,
    End = 2,
}

/// From the tap to a cache, in postcard's encoding after a length of four bytes.
#[derive(Serialize, Deserialize)]
enum Notice {
    Event(Event),
    /// The oldest request that had no answer has been carried out.
    Done,
}

/// Why a cache and a tap parted, or never met.
#[derive(Debug, thiserror::Error)]
enum Parted {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the other end runs as user {0}; run `rowfresh tap` and `rowfresh serve` as the same user")]
    OtherUser(u32),
    #[error("the other end is not a tap or cache of this version; restart the older of the two")]
    OtherProtocol,
    #[error("the other end did not keep up")]
    TooSlow,
    #[error("the old tap ended during a fill")]
    OldTapEnded,
}

impl Notice {
    fn encode(&self) -> Vec<u8> {
        let mut frame = postcard::to_extend(self, vec![0; 4]).expect("every list in a notice knows its length");
        let length = u32::try_from(frame.len() - 4).unwrap_or(u32::MAX);
        frame[..4].copy_from_slice(&length.to_be_bytes());
        frame
    }

    async fn read(from: &mut (impl AsyncRead + Unpin), frame: &mut Vec<u8>) -> Result<Self, Parted> {
        let length = Some(from.read_u32().await? as usize).filter(|length| *length <= MAX_BACKLOG);
        frame.resize(length.ok_or(Parted::OtherProtocol)?, 0);
        from.read_exact(frame).await?;
        postcard::from_bytes(frame).map_err(|_| Parted::OtherProtocol)
    }
}

/// Statements hold the application's data, and a false one could keep a stale page, so both ends must be one user's.
fn require_same_user(stream: &UnixStream) -> Result<(), Parted> {
    let user = stream.peer_cred()?.uid();
    if user == rustix::process::geteuid().as_raw() { Ok(()) } else { Err(Parted::OtherUser(user)) }
}
