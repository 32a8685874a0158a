//! Tells the sink how far the changes are complete, and how far they are visible.
//!
//! The stream reports what it has delivered, and [`Progress::poll`] reports what the server says. Both take one lock,
//! which also puts the sink's calls in order.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mapping::{Change, Widening};
use mysql_async::Conn;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::sleep_until;

use crate::error::{Error, within};
use crate::gtid::{Gtid, GtidSet};
use crate::options::Options;
use crate::server::{self, Position, Server, XaId};
use crate::sink::Sink;

/// The shortest time between two polls for a batch's visibility, which bounds our load on a busy server.
const MIN_PROOF_INTERVAL: Duration = Duration::from_millis(2);
/// The shortest time between two regular polls, however small `max_lag` is.
const MIN_REGULAR_INTERVAL: Duration = Duration::from_millis(10);
/// The most samples of the head that are kept while the stream lags. A later sample says as much as an earlier one.
const MAX_SAMPLES: usize = 1024;

/// What will show that new queries see a batch.
pub enum Proof {
    /// MariaDB's snapshot position has reached this one.
    Snapshot(Position),
    /// `XA RECOVER` no longer lists this id. MariaDB moves its snapshot position before it commits an XA.
    Unprepared(XaId),
    /// MySQL lists this GTID as executed.
    Executed(Gtid),
    /// The batch is visible from this time on: the server has shown that, or cannot say and is assumed to be done.
    Given(Instant),
}

#[derive(Default)]
struct State {
    last_batch: u64,
    /// Everything before this place has been delivered.
    delivered: Position,
    /// The schema in use may be from as late as this place. Until the stream is there, a DDL that would correct a
    /// misread row may be still to come, so we are not caught up.
    schema_from: Position,
    /// The server's head at the latest poll.
    head: Position,
    /// When we asked for the server's head, and what it was, for each poll that the stream has yet to reach.
    samples: VecDeque<(Instant, Position)>,
    /// The batches that have not been reported as visible.
    invisible: VecDeque<(u64, Proof)>,
    early_xas: Vec<EarlyXa>,
}

/// An XA transaction that MariaDB listed as prepared when the stream began. Its commit may already have been logged,
/// and then the stream will never show it.
struct EarlyXa {
    id: XaId,
    /// The server's head when the id was first missing from the list.
    ended_before: Option<Position>,
}

pub struct Progress {
    sink: Arc<dyn Sink>,
    settle: Duration,
    regular_interval: Duration,
    silence_timeout: Duration,
    state: Mutex<State>,
    started: watch::Sender<bool>,
    caught_up: watch::Sender<Option<Instant>>,
    proof_wanted: Notify,
    poll_wanted: Notify,
}

impl Progress {
    pub fn new(options: &Options, sink: Arc<dyn Sink>) -> Self {
        Self {
            sink,
            settle: options.settle,
            regular_interval: (options.max_lag / 5).max(MIN_REGULAR_INTERVAL),
            silence_timeout: options.silence_timeout(),
            state: Mutex::default(),
            started: watch::Sender::new(false),
            caught_up: watch::Sender::new(None),
            proof_wanted: Notify::new(),
            poll_wanted: Notify::new(),
        }
    }

    /// Ends start-up. Catching up does so too.
    pub fn mark_started(&self) {
        self.started.send_replace(true);
    }

    pub fn has_started(&self) -> bool {
        *self.started.borrow()
    }

    /// Waits for the end of start-up.
    pub async fn started(&self) {
        let _ = self.started.subscribe().wait_for(|started| *started).await;
    }

    /// The latest time before which every commit has been delivered.
    pub fn caught_up(&self) -> Option<Instant> {
        *self.caught_up.borrow()
    }

    /// Asks for a poll, and waits until every commit before `moment` has been delivered.
    pub async fn catch_up_to(&self, moment: Instant) {
        let mut caught_up = self.caught_up.subscribe();
        self.poll_wanted.notify_one();
        let _ = caught_up.wait_for(|at| at.is_some_and(|at| at >= moment)).await;
    }

    /// Starts anew at `position`, where the XA transactions `prepared` have yet to end. Earlier batches become
    /// visible with the next one.
    pub fn restart(&self, position: Position, prepared: Vec<XaId>) {
        let early_xas = prepared.into_iter().map(|id| EarlyXa { id, ended_before: None }).collect();
        let mut state = self.state.lock();
        *state = State { last_batch: state.last_batch, delivered: position, early_xas, ..State::default() };
    }

    /// Records that the schema was read while the binlog ended at or before `end`.
    pub fn schema_loaded(&self, end: Position) {
        self.state.lock().schema_from = end;
    }

    /// Hands one transaction's changes to the sink.
    pub fn deliver(&self, changes: Vec<Change>, proof: Proof) {
        self.send_batch(&mut self.state.lock(), changes, proof);
    }

    /// Records that every transaction before `position` has been delivered.
    pub fn reach(&self, position: &Position) {
        let mut state = self.state.lock();
        state.delivered.clone_from(position);
        self.announce(&mut state);
    }

    /// Tells the sink that the stream is down.
    pub fn lost(&self) {
        self.state.lock().samples.clear();
        self.sink.lost();
    }

    /// Asks the server how far it is: regularly, on demand, and while a batch waits for its proof.
    pub async fn poll(&self, conn: &mut Conn, server: &Server) -> Result<Infallible, Error> {
        loop {
            let asked = Instant::now();
            within(self.silence_timeout, self.poll_once(conn, server)).await?;
            let proof_due = async {
                let next = self.state.lock().invisible.front().map(|(_, proof)| match proof {
                    Proof::Given(at) => *at + self.settle,
                    _ => asked,
                });
                match next {
                    Some(next) => sleep_until(next.into()).await,
                    None => self.proof_wanted.notified().await,
                }
                sleep_until((asked + MIN_PROOF_INTERVAL).into()).await;
            };
            tokio::select! {
                () = proof_due => {}
                () = self.poll_wanted.notified() => {}
                () = sleep_until((asked + self.regular_interval).into()) => {}
            }
        }
    }

    async fn poll_once(&self, conn: &mut Conn, server: &Server) -> Result<(), Error> {
        let asked = Instant::now();
        let (last_batch, wants_gtids, wants_xas) = {
            let state = self.state.lock();
            let any = |is_kind: fn(&Proof) -> bool| state.invisible.iter().any(|(_, proof)| is_kind(proof));
            let wants_xas = any(|proof| matches!(proof, Proof::Unprepared(_))) || !state.early_xas.is_empty();
            (state.last_batch, any(|proof| matches!(proof, Proof::Executed(_))), wants_xas)
        };
        let executed = if wants_gtids { server::executed(conn).await? } else { GtidSet::default() };
        let prepared = if wants_xas { server::prepared(conn).await? } else { Vec::new() };
        // The head is read last, so that it lies beyond the commit of each XA that is no longer listed.
        let head = server.head(conn).await?;

        let mut state = self.state.lock();
        if head < state.head {
            return Err(Error::PositionLost("it was reset".into()));
        }
        for (batch, proof) in &mut state.invisible {
            let is_proven = match proof {
                Proof::Snapshot(position) => *position <= head,
                // The list says nothing of a batch that came after it was read.
                Proof::Unprepared(id) => *batch <= last_batch && !prepared.contains(id),
                Proof::Executed(gtid) => executed.contains(gtid),
                Proof::Given(_) => false,
            };
            if is_proven {
                *proof = Proof::Given(Instant::now());
            }
        }
        for xa in state.early_xas.iter_mut().filter(|xa| !prepared.contains(&xa.id)) {
            xa.ended_before.get_or_insert_with(|| head.clone());
        }
        if state.samples.len() == MAX_SAMPLES {
            state.samples.pop_front();
        }
        state.samples.push_back((asked, head.clone()));
        state.head = head;
        self.announce(&mut state);
        Ok(())
    }

    fn send_batch(&self, state: &mut State, changes: Vec<Change>, proof: Proof) {
        if let Proof::Unprepared(id) = &proof {
            state.early_xas.retain(|xa| xa.id != *id);
        }
        state.last_batch += 1;
        self.sink.changes(state.last_batch, changes);
        state.invisible.push_back((state.last_batch, proof));
        self.proof_wanted.notify_one();
    }

    /// Tells the sink what is new. Visibility goes before completeness, so that a fill which follows a `sync` can be
    /// stored.
    fn announce(&self, state: &mut State) {
        let now = Instant::now();
        let ended_unseen = |xa: &mut EarlyXa| xa.ended_before.as_ref().is_some_and(|end| *end <= state.delivered);
        if state.early_xas.extract_if(.., ended_unseen).count() > 0 {
            self.send_batch(state, vec![Change::Everything { why: Widening::XA_PREPARED_EARLIER }], Proof::Given(now));
        }
        let State { delivered, schema_from, head, samples, invisible, .. } = state;
        let is_visible = |(_, proof): &mut (u64, Proof)| match proof {
            Proof::Given(at) => *at + self.settle <= now,
            Proof::Snapshot(position) => self.settle.is_zero() && *position <= *head,
            _ => false,
        };
        if let Some((batch, _)) = std::iter::from_fn(|| invisible.pop_front_if(is_visible)).last() {
            self.sink.visible(batch);
        }
        let is_reached = |(_, head): &mut (Instant, Position)| *head <= *delivered && *schema_from <= *delivered;
        if let Some((at, _)) = std::iter::from_fn(|| samples.pop_front_if(is_reached)).last() {
            self.sink.caught_up(at);
            self.caught_up.send_replace(Some(at));
            self.mark_started();
        }
    }
}
