//! A relay with no cache in its process, for any caches that attach to its control socket.

use std::{sync::Arc, time::Instant};

use tokio::{
    net::{TcpListener, UnixStream},
    sync::watch,
    task::JoinHandle,
};
use tokio_util::sync::CancellationToken;

use super::{
    Relay,
    control::{Caches, ControlSocket, OldTap},
};

/// A running relay.
pub struct SeparateTap {
    caches: Arc<Caches>,
    closed: CancellationToken,
    /// Ends after `closed`, with the last connection of this relay and of those that it has taken over from.
    relaying: JoinHandle<()>,
    /// Whether every connection's events can be had.
    sees_all: watch::Receiver<bool>,
}

impl SeparateTap {
    /// `predecessor` is the link to the tap that this one takes over from, and a moment before that was told so.
    pub async fn start(relay: Relay, listener: TcpListener, predecessor: Option<(UnixStream, Instant)>) -> Self {
        let (caches, closed) = (Arc::<Caches>::default(), CancellationToken::new());
        let old = match predecessor {
            Some((link, asked)) => Some(OldTap::greet(link, asked, &caches).await),
            None => None,
        };
        let (tell, sees_all) = watch::channel(old.as_ref().is_none_or(OldTap::is_followed));
        let own = relay.serve(listener, caches.clone(), closed.clone().cancelled_owned());
        let following = old.map(|old| old.follow(caches.clone()));
        let relaying = tokio::spawn(async move {
            tokio::join!(own, async {
                futures_util::future::OptionFuture::from(following).await;
                tell.send_replace(true);
            });
        });
        Self { caches, closed, relaying, sees_all }
    }

    /// Serves the caches that attach. Dropping the future detaches them.
    pub async fn serve_caches(&self, socket: &ControlSocket) -> std::convert::Infallible {
        let _ = self.sees_all.clone().wait_for(|sees_all| *sees_all).await;
        self.caches.serve(socket).await
    }

    /// Whether it could pass on all that a tap which took over from it would need to know.
    pub fn can_hand_over(&self) -> bool {
        *self.sees_all.borrow()
    }

    /// Takes no more connections, and returns once the last has ended.
    pub async fn drain(&mut self) {
        self.closed.cancel();
        let _ = (&mut self.relaying).await;
    }

    /// Like [`Self::drain`], while the tap that takes over is sent the events. It returns sooner if that one ends.
    pub async fn retire(mut self, successor: UnixStream) {
        self.closed.cancel();
        let caches = self.caches.clone();
        caches.until_detached().await;
        tokio::select! {
            () = self.drain() => {}
            () = caches.attend(successor) => {}
        }
    }
}
