//! One connection to the binlog, from the start-up checks to the error that ends it.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use mapping::{Change, Widening};
use mysql_async::{BinlogStream, BinlogStreamRequest, Conn, prelude::Queryable};
use tokio::sync::oneshot;
use tokio::time::sleep;

use crate::bookmark::Bookmark;
use crate::check;
use crate::context::{Context, SETUP_TIMEOUT};
use crate::decode::{Commit, Decoder, kind};
use crate::error::{Error, within};
use crate::progress::Proof;
use crate::server::{self, Position, Server};

/// The pause between two questions about a commit that holds up the stream.
const COMMIT_POLL_PAUSE: Duration = Duration::from_millis(5);
/// How long start-up waits for commits that are under way, before it goes on without the stream.
const START_UP_WAIT: Duration = Duration::from_secs(1);

/// How long start-up waits for the writes since a bookmark.
const CATCH_UP_WAIT: Duration = Duration::from_secs(3);

/// What outlives a connection, so that the next can resume from the same place.
pub struct Checkpoint {
    /// A place between two transactions.
    at: Bookmark,
    decoder: Decoder,
    /// The decoder's schema is known to include every DDL before this place.
    schema_includes: Position,
    /// The server's head when the stream began at an earlier process's bookmark. The schema of the rows before it is
    /// not known if there is DDL among them.
    replays_until: Option<Position>,
}

impl Checkpoint {
    pub fn is_from_bookmark(&self) -> bool {
        self.replays_until.is_some()
    }
}

/// Reads events and polls the server until either fails. It resumes from `checkpoint` if that is still valid.
pub async fn tail(context: &Context, checkpoint: &mut Option<Checkpoint>) -> Result<Infallible, Error> {
    let (mut control, events, checkpoint) = open(context, checkpoint).await?;
    let server = checkpoint.at.server.clone();
    let is_from_bookmark = checkpoint.is_from_bookmark();
    let impatience = async {
        sleep(CATCH_UP_WAIT).await;
        context.progress.mark_started();
        std::future::pending().await
    };
    let (verified, is_verified) = oneshot::channel();
    let poll = async {
        // Until the file is known to be the same, a position in it proves nothing.
        let _ = is_verified.await;
        context.progress.poll(&mut control, &server).await
    };
    tokio::select! {
        biased;
        ended = read(context, events, checkpoint, verified) => ended,
        ended = poll => ended,
        never = impatience, if is_from_bookmark => never,
    }
}

/// Returns a connection for questions, the events, and the checkpoint at which they begin.
async fn open<'a>(
    context: &Context,
    slot: &'a mut Option<Checkpoint>,
) -> Result<(Conn, BinlogStream, &'a mut Checkpoint), Error> {
    let (mut control, server) = within(SETUP_TIMEOUT, connect_and_check(context)).await?;
    slot.take_if(|checkpoint| !server.continues(&checkpoint.at.server));
    let checkpoint = match slot {
        Some(checkpoint) => checkpoint,
        None => slot.insert(begin(context, &mut control, server.clone()).await?),
    };
    checkpoint.decoder.rewind();
    let events = within(SETUP_TIMEOUT, request_events(context, &server, &checkpoint.at.position)).await?;
    Ok((control, events, checkpoint))
}

async fn connect_and_check(context: &Context) -> Result<(Conn, Arc<Server>), Error> {
    let mut conn = context.connector.connect().await?;
    let server = Server::load(&mut conn).await?;
    let advice = check::inspect(&mut conn, &server, &context.schemas).await?;
    if !context.progress.has_started() {
        advice.iter().for_each(|problem| tracing::warn!("{problem}"));
    }
    Ok((conn, Arc::new(server)))
}

/// Makes a checkpoint at an earlier process's bookmark if that still holds, or else at the server's head. The writes
/// since any earlier checkpoint are then unknown, so everything changes.
async fn begin(context: &Context, conn: &mut Conn, server: Arc<Server>) -> Result<Checkpoint, Error> {
    let (had_started, earlier) = (context.progress.has_started(), context.bookmark.lock().clone());
    let (had_place, head) = (had_started || earlier.is_some(), within(SETUP_TIMEOUT, server.head(conn)).await?);
    let resumed = earlier.filter(|earlier| context.may_resume.swap(false, SeqCst) && server.continues(&earlier.server));
    let replays_until = resumed.as_ref().map(|_| head.clone());
    // MariaDB's head is behind a commit that has been delivered and is not visible yet.
    let at = resumed.filter(|earlier| earlier.position <= head).unwrap_or(Bookmark {
        server: server.clone(),
        position: head,
        file_begun: None,
    });
    // The stream will not show commits before the position, but new queries may not see all of them yet.
    let mut prepared = Vec::new();
    if server.mariadb {
        prepared = within(SETUP_TIMEOUT, server::prepared(conn)).await?;
    } else if server.has_gtids() {
        await_commits_under_way(context, conn, &server).await?;
    } else {
        sleep(context.options.visibility_delay).await;
    }
    context.progress.restart(at.position.clone(), prepared);
    let decoder = Decoder::new(context.load_schema(conn, &server).await?);
    if had_place && replays_until.is_none() {
        context
            .progress
            .deliver(vec![Change::Everything { why: Widening::POSITION_LOST }], Proof::Given(Instant::now()));
    }
    *context.bookmark.lock() = Some(at.clone());
    Ok(Checkpoint { schema_includes: at.position.clone(), at, decoder, replays_until })
}

/// Waits until MySQL has finished the transactions that have a GTID now. A commit that waits for a semi-sync replica
/// can take minutes, so the invalidator counts as started after [`START_UP_WAIT`], though not as caught up.
async fn await_commits_under_way(context: &Context, conn: &mut Conn, server: &Server) -> Result<(), Error> {
    let timeout = context.options.silence_timeout();
    let mut unfinished = within(timeout, server::owned(conn)).await?;
    let mut deadline = Some(Instant::now() + START_UP_WAIT);
    while !unfinished.is_empty() {
        if deadline.take_if(|deadline| *deadline <= Instant::now()).is_some() {
            tracing::warn!("a commit on the server has not finished; until it does, mapped pages go to the origin");
            context.load_schema(conn, server).await?;
            context.progress.mark_started();
        }
        sleep(if deadline.is_some() { COMMIT_POLL_PAUSE } else { START_UP_WAIT / 10 }).await;
        unfinished.retain_shared(&within(timeout, server::owned(conn)).await?);
    }
    Ok(())
}

async fn request_events(context: &Context, server: &Server, from: &Position) -> Result<BinlogStream, Error> {
    let mut conn = context.connector.connect().await?;
    if !Server::load(&mut conn).await?.is_same_run(server) {
        return Err(Error::Database("two connections reached different servers; name one server in the URL".into()));
    }
    // MySQL 8.0.26 renamed the first variable. Capability 4 makes MariaDB send its own events as they are.
    let period = (context.options.silence_timeout() / 4).as_nanos();
    conn.query_drop(format!(
        "SET @master_heartbeat_period = {period}, @source_heartbeat_period = {period}, \
         @source_binlog_checksum = 'NONE', @mariadb_slave_capability = 4"
    ))
    .await?;
    let Position { file, offset, .. } = from;
    let id = context.options.server_id.unwrap_or_else(|| rand::random_range(1 << 30..u32::MAX));
    let request = BinlogStreamRequest::new(id).with_filename(file.as_bytes()).with_pos(*offset);
    let events = conn.get_binlog_stream(request).await?;
    tracing::info!(file, offset, "tailing the binlog");
    Ok(events)
}

/// Decodes events, and moves the checkpoint past each whole transaction. `verified` fires once the first file is
/// known to be the checkpoint's.
async fn read(
    context: &Context,
    mut events: BinlogStream,
    checkpoint: &mut Checkpoint,
    verified: oneshot::Sender<()>,
) -> Result<Infallible, Error> {
    let mut position = checkpoint.at.position.clone();
    let mut verified = Some(verified);
    let mut after_payload = false;
    loop {
        let next = async { Ok(events.next().await.ok_or_else(|| Error::Database("the stream has ended".into()))??) };
        let event = within(context.options.silence_timeout(), next).await?;
        let (header, body) = (event.header(), event.data());
        let kind = header.event_type_raw();
        match kind {
            kind::HEARTBEAT | kind::HEARTBEAT_V2 => continue,
            // The first rotation only repeats our request, with a checksum stuck to the name.
            kind::ROTATE if verified.is_some() => continue,
            kind::ROTATE => {
                let next = Position::new(&String::from_utf8_lossy(body.get(8..).unwrap_or_default()), 4)?;
                if next.file != position.file {
                    (position, checkpoint.at.file_begun) = (next, None);
                    checkpoint.at.position.clone_from(&position);
                }
                continue;
            }
            kind::FORMAT_DESCRIPTION => {
                if checkpoint.at.file_begun.replace(header.timestamp()).is_some_and(|was| was != header.timestamp()) {
                    return Err(Error::PositionLost("it was reset".into()));
                }
                // Only the first file of a run has a creation time. This tells apart two runs that began in one second.
                if verified.is_none() && body.get(52..56) != Some(&[0; 4]) {
                    return Err(Error::PositionLost("the server has restarted".into()));
                }
                verified.take().map(|verified| verified.send(()));
            }
            // The driver repeats a payload's events, and hides its failures. The decoder has unpacked them itself.
            _ if after_payload && header.log_pos() == 0 => continue,
            _ => {}
        }
        after_payload = kind == kind::TRANSACTION_PAYLOAD;
        position.offset = position.offset.max(header.log_pos().into());
        if let Some(commit) = checkpoint.decoder.read(&event) {
            deliver(context, checkpoint, commit, &position).await?;
        }
        if checkpoint.decoder.is_between_transactions() {
            checkpoint.at.position.clone_from(&position);
            *context.bookmark.lock() = Some(checkpoint.at.clone());
            context.progress.reach(&position);
        }
    }
}

/// Passes on the changes of a transaction that ends at `end`, with what will prove them visible.
async fn deliver(context: &Context, checkpoint: &mut Checkpoint, commit: Commit, end: &Position) -> Result<(), Error> {
    let Commit { mut changes, gtid, xa, alters_schema } = commit;
    let proof = match (gtid, xa, checkpoint.at.server.mariadb) {
        (Some(gtid), ..) => Proof::Executed(gtid),
        (None, Some(id), true) => Proof::Unprepared(id),
        (None, None, true) => Proof::Snapshot(end.clone()),
        (None, _, false) => Proof::Given(Instant::now() + context.options.visibility_delay),
    };
    if alters_schema && checkpoint.replays_until.as_ref().is_some_and(|until| end <= until) {
        changes = vec![Change::Everything { why: Widening::DDL }];
    }
    // The reload comes first, so that the fills which follow the changes use the new catalog.
    if alters_schema && *end > checkpoint.schema_includes {
        let mut conn = context.connector.connect().await?;
        let includes = await_ddl(context, &mut conn, &checkpoint.at.server, &proof).await?;
        let schema = context.load_schema(&mut conn, &checkpoint.at.server).await?;
        let _ = conn.disconnect().await;
        checkpoint.decoder.replace_schema(schema, &mut changes);
        checkpoint.schema_includes = includes.unwrap_or_else(|| end.clone());
    }
    if !changes.is_empty() {
        context.progress.deliver(changes, proof);
    }
    Ok(())
}

/// Waits until `information_schema` shows a logged DDL, which on MySQL is only after its commit. If the wait covers
/// later DDL too, returns the place up to which it does.
async fn await_ddl(
    context: &Context,
    conn: &mut Conn,
    server: &Server,
    proof: &Proof,
) -> Result<Option<Position>, Error> {
    let timeout = context.options.silence_timeout();
    match proof {
        Proof::Executed(gtid) => {
            while !within(timeout, server::executed(conn)).await?.contains(gtid) {
                sleep(COMMIT_POLL_PAUSE).await;
            }
            Ok(None)
        }
        Proof::Given(_) => {
            let end = within(timeout, server.end(conn)).await?;
            sleep(context.options.visibility_delay).await;
            Ok(Some(end))
        }
        Proof::Snapshot(_) | Proof::Unprepared(_) => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Options;

    #[tokio::test]
    async fn the_stream_shows_a_restart_that_the_start_time_does_not() {
        let db = testkit::Database::start();
        let context = Context::new(Options::new(db.create_database("app")), Arc::new(drop), None).unwrap();
        let mut checkpoint = None;
        open(&context, &mut checkpoint).await.unwrap();
        db.restart();
        let new_run = Server::load(&mut context.connector.connect().await.unwrap()).await.unwrap();
        checkpoint.as_mut().unwrap().at.server = Arc::new(new_run);
        let error = within(SETUP_TIMEOUT, tail(&context, &mut checkpoint)).await.unwrap_err();
        assert!(error.to_string().contains("restarted"), "{error}");
    }
}
