//! Records the events of one fill, from a relay in this process or in another.

use std::{sync::Arc, time::Instant};

use super::{
    control::{Client, Fill},
    event::{ConnectionId, Event, Kind, Subscriber, epoch},
    log::{Cursor, EventLog, Window},
};

/// Where a cache's events come from.
pub enum Source {
    /// A relay in this process, which writes to this log.
    InProcess(Arc<EventLog>),
    /// `rowfresh tap`.
    Separate(Arc<Client>),
}

/// The events of a fill in flight.
pub struct Recorder {
    log: Arc<EventLog>,
    cursor: Cursor,
    /// When the fill began.
    pub began: Instant,
    /// The moment from which the events count time.
    pub epoch: Instant,
    /// The fill, as a separate tap knows it.
    remote: Option<Fill>,
}

impl Source {
    /// Whether events are arriving.
    pub fn is_attached(&self) -> bool {
        match self {
            Self::InProcess(_) => true,
            Self::Separate(client) => client.attachment().is_some(),
        }
    }

    /// Returns once every later event will be recorded; `None` if the tap is away.
    pub async fn record(&self) -> Option<Recorder> {
        let (log, epoch, remote) = match self {
            Self::InProcess(log) => (log.clone(), epoch(), None),
            Self::Separate(client) => {
                let attachment = client.attachment()?;
                (attachment.log.clone(), attachment.epoch, Some(attachment.begin().await?))
            }
        };
        Some(Recorder { cursor: log.cursor(), log, began: Instant::now(), epoch, remote })
    }
}

impl Recorder {
    /// The events up to now; `None` if the tap went away meanwhile.
    pub async fn finish(&mut self) -> Option<Window> {
        let is_whole = match self.remote.take() {
            Some(fill) => fill.end().await,
            None => true,
        };
        is_whole.then(|| self.cursor.window())
    }

    /// Tells the other fills in flight that a connection was this one's.
    pub fn claim(&self, connection: ConnectionId) {
        self.log.publish(Event { connection, kind: Kind::Claimed });
    }
}
