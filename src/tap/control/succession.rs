//! A tap's hold on the one that it has taken over from.
//!
//! The old tap goes on relaying the connections that it has, which a pool may keep for days. It treats the new tap as
//! its only cache, and the new one passes its events on. It exits if that link breaks, so no read goes unseen.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    io::{self, AsyncWriteExt},
    net::UnixStream,
};

use super::{
    Caches,
    client::{Channel, read_greeting},
};
use crate::tap::event::adopt_epoch;

/// The link to the old tap.
pub enum OldTap {
    Followed(Channel),
    /// Its events are of another version's form, so no cache may attach until it has exited.
    Foreign(UnixStream),
}

impl OldTap {
    /// Waits for its greeting, which says that it takes no more connections. `asked` is a moment before it could know
    /// that this process was ready.
    pub async fn greet(mut link: UnixStream, asked: Instant, caches: &Caches) -> Self {
        let Some(epoch) = read_greeting(&mut link).await.ok().and_then(|uptime| asked.checked_sub(uptime)) else {
            return Self::Foreign(link);
        };
        adopt_epoch(epoch);
        // A cache has a patience of its own.
        let channel = Channel::new(link, epoch, Duration::MAX);
        *caches.predecessor.lock() = Some(channel.attachment.clone());
        Self::Followed(channel)
    }

    pub fn is_followed(&self) -> bool {
        matches!(self, Self::Followed(_))
    }

    /// Passes its events on, and returns once it has exited.
    pub async fn follow(self, caches: Arc<Caches>) {
        let mut link = match self {
            Self::Foreign(link) => link,
            Self::Followed(mut channel) => {
                let Err(_) = channel.carry(&*caches).await;
                let _ = channel.stream.shutdown().await;
                channel.into_stream()
            }
        };
        let _ = io::copy(&mut link, &mut io::sink()).await;
        *caches.predecessor.lock() = None;
        tracing::info!("the old tap has exited");
    }
}
