//! What an old cache tells the one that takes over: each purge since its pages were saved, and when to begin serving.
//! The requests that it is still answering may end sessions and outdate URLs too.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::{
    io::{self, AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    net::UnixStream,
    sync::mpsc::UnboundedReceiver,
};

use crate::store::{Cause, Secret, Selector, Store};

/// One line of JSON. A line that is not understood purges everything.
#[derive(Serialize, Deserialize)]
enum Message {
    /// The old cache takes no more connections.
    Begin,
    Url(Option<String>, String),
    Unmapped(Option<String>, String),
    Sessions(Vec<[u8; 32]>),
    All,
}

/// The old cache's end.
pub struct Sender {
    pub link: UnixStream,
    pub purges: UnboundedReceiver<Selector>,
}

/// The new cache's end.
pub struct Receiver {
    lines: Lines<BufReader<UnixStream>>,
    store: Arc<Store>,
}

impl Sender {
    /// Tells the new cache to begin, and passes purges on until `drained`.
    pub async fn run(mut self, drained: impl Future) {
        let mut drained = std::pin::pin!(drained);
        let mut outcome = self.flush().await.and(self.send(Message::Begin).await);
        while outcome.is_ok() {
            outcome = tokio::select! {
                Some(selector) = self.purges.recv() => self.send(selector.into()).await,
                _ = &mut drained => return drop(self.flush().await),
            };
        }
        drained.await;
    }

    async fn flush(&mut self) -> io::Result<()> {
        while let Ok(selector) = self.purges.try_recv() {
            self.send(selector.into()).await?;
        }
        Ok(())
    }

    async fn send(&mut self, message: Message) -> io::Result<()> {
        self.link.write_all((serde_json::to_string(&message)? + "\n").as_bytes()).await
    }
}

impl From<Selector> for Message {
    fn from(selector: Selector) -> Self {
        match selector {
            Selector::Url { host, target } => Self::Url(host, target),
            Selector::Unmapped { host, target } => Self::Unmapped(host, target),
            Selector::Sessions(sessions) => Self::Sessions(sessions.into_iter().map(Secret::to_bytes).collect()),
            Selector::All | Selector::Matching { .. } | Selector::Route(_) | Selector::Table(_) => Self::All,
        }
    }
}

impl Receiver {
    /// Makes the old cache's purges until that says to begin. If it has died instead, some may be lost.
    pub async fn begin(link: UnixStream, store: Arc<Store>) -> Self {
        let mut this = Self { lines: BufReader::new(link).lines(), store };
        if !this.follow().await {
            this.store.purge(Selector::All, &Cause::Purge);
        }
        this
    }

    /// Makes its further purges, and returns once it has exited.
    pub async fn finish(mut self) {
        self.follow().await;
    }

    /// True at [`Message::Begin`], and false at the end.
    async fn follow(&mut self) -> bool {
        while let Ok(Some(line)) = self.lines.next_line().await {
            let (selector, cause) = match serde_json::from_str(&line).unwrap_or(Message::All) {
                Message::Begin => return true,
                Message::Url(host, target) => (Selector::Url { host, target }, Cause::Purge),
                Message::Unmapped(host, target) => (Selector::Unmapped { host, target }, Cause::Request),
                Message::Sessions(ids) => {
                    (Selector::Sessions(ids.into_iter().map(Secret::from_bytes).collect()), Cause::Request)
                }
                Message::All => (Selector::All, Cause::Purge),
            };
            self.store.purge(selector, &cause);
        }
        false
    }
}
