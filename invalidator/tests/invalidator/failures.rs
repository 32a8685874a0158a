use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::time::{Duration, Instant};

use mapping::{Change, Widening};
use mysql_async::{BinlogStreamRequest, Conn};
use rowfresh_invalidator::{Invalidator, Options, Sink};
use testkit::{Database, Relay};
use tokio::sync::mpsc;

use crate::harness::{Tail, app, options};

const T: &str = "CREATE TABLE t (n INT)";

async fn through(relay: &Relay) -> Tail {
    Tail::start(Options::new(relay.url("app"))).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cut_or_silent_stream_resumes_with_nothing_missed() {
    let db = Database::start();
    app(&db, T);
    let relay = Relay::to(db.port());
    let tail = through(&relay).await;
    relay.cut();
    tail.expect(&db, "INSERT INTO t VALUES (1); FLUSH BINARY LOGS; INSERT INTO t VALUES (2)", &["t >(1)", "t >(2)"])
        .await;
    let losses = tail.seen().losses;
    assert!(losses > 0);

    relay.black_hole(true);
    db.sql("INSERT INTO app.t VALUES (3)");
    assert!(tail.invalidator.sync().await.is_err());
    tail.until(|seen| seen.losses > losses).await;
    relay.black_hole(false);
    assert_eq!(tail.take().await, ["t >(3)"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn heartbeats_keep_an_idle_stream_and_a_killed_or_displaced_one_resumes() {
    let db = Database::start();
    let url = app(&db, T);
    let tail = Tail::start(Options { server_id: Some(77), ..Options::new(&url) }).await;
    let past_patience = Instant::now() + Duration::from_millis(3500);
    tail.until(|seen| seen.caught_up > Some(past_patience)).await;
    assert_eq!(tail.seen().losses, 0);

    db.sql(&db.sql(
        "SELECT CONCAT('KILL ', id, ';') FROM information_schema.processlist WHERE user = 'tester' ORDER BY id LIMIT 1",
    ));
    tail.until(|seen| seen.losses > 0).await;
    tail.expect(&db, "INSERT INTO t VALUES (1)", &["t >(1)"]).await;
    let losses = tail.seen().losses;
    assert!(losses > 0);

    let rival = Conn::from_url(url).await.unwrap();
    let _rival = rival.get_binlog_stream(BinlogStreamRequest::new(77).with_filename(b"binlog.000001")).await.unwrap();
    tail.until(|seen| seen.losses > losses).await;
    tail.expect(&db, "INSERT INTO t VALUES (2)", &["t >(2)"]).await;

    // Each of these begins a new file.
    for checksum in ["NONE", "CRC32"] {
        let sql = format!("SET GLOBAL binlog_checksum = {checksum}; INSERT INTO t VALUES (3)");
        tail.expect(&db, &sql, &["t >(3)"]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reset_binlog_changes_everything_even_once_it_has_outgrown_the_old_position() {
    let db = Database::start();
    app(&db, T);
    let relay = Relay::to(db.port());
    let tail = through(&relay).await;
    for (connected, writes) in [(true, 0), (true, 20), (false, 40), (false, 80), (false, 0)] {
        if !connected {
            relay.black_hole(true);
            relay.cut();
        }
        db.reset_binlog();
        db.sql(&"INSERT INTO app.t VALUES (1);".repeat(writes));
        relay.black_hole(false);
        let lines = tail.take().await;
        assert!(lines.contains(&"* position-lost".into()), "{connected}, {writes}: {lines:?}");
        tail.expect(&db, "INSERT INTO t VALUES (2)", &["t >(2)"]).await;
        tail.until(|seen| seen.visible == seen.batch).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unsure_position_changes_everything() {
    let (db, standby) = (Database::start(), Database::start_with(&["--server-id=2"]));
    app(&db, T);
    app(&standby, T);
    let relay = Relay::to(db.port());
    let tail = through(&relay).await;

    relay.black_hole(true);
    relay.cut();
    db.sql("INSERT INTO app.t VALUES (1); FLUSH BINARY LOGS");
    // The server keeps a file until its reader has gone and its checkpoint is written.
    while db.sql("INSERT INTO app.t VALUES (1); FLUSH LOGS; PURGE BINARY LOGS BEFORE NOW() + INTERVAL 1 DAY; SHOW BINARY LOGS").contains("000001") {}
    relay.black_hole(false);
    assert_eq!(tail.take().await, ["* position-lost"], "purged");

    db.restart();
    assert_eq!(tail.take().await, ["* position-lost"], "restarted");

    relay.redirect(standby.port());
    assert_eq!(tail.take().await, ["* position-lost"], "failed over");
    tail.expect(&standby, "INSERT INTO t VALUES (2)", &["t >(2)"]).await;
    tail.until(|seen| seen.visible == seen.batch).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_is_tailed_only_if_it_logs_what_it_copies() {
    let primary = Database::start();
    app(&primary, T);
    let follow = |flags: &[&str]| {
        let replica = Database::start_with(flags);
        app(&replica, T);
        replica.replicate(&primary);
        replica
    };
    let silent = follow(&["--server-id=2", "--log-slave-updates=OFF"]);
    primary.sql("CREATE TABLE app.copied (n INT)");
    silent.await_result("SELECT COUNT(*) FROM app.copied", "0");
    let refusal = rowfresh_invalidator::check(&options(&silent.url("app"))).await.unwrap_err().to_string();
    assert!(refusal.contains("log_slave_updates = ON"), "{refusal}");

    let replica = follow(&["--server-id=3", "--log-slave-updates"]);
    let tail = Tail::start(options(&replica.url("app"))).await;
    primary.sql("INSERT INTO app.t VALUES (1)");
    tail.until(|seen| seen.visible == 1).await;
    assert_eq!(tail.take().await, ["t >(1)"]);
}

/// Panics at its first batch, and again when it is first told of the loss.
struct PanickingSink {
    panics_left: AtomicU8,
    batches: mpsc::UnboundedSender<Vec<Change>>,
}

impl PanickingSink {
    fn panic_while_any_is_left(&self) {
        assert!(self.panics_left.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_err(), "on purpose");
    }
}

impl Sink for PanickingSink {
    fn changes(&self, _batch: u64, changes: Vec<Change>) {
        self.panic_while_any_is_left();
        self.batches.send(changes).unwrap();
    }
    fn visible(&self, _batch: u64) {}
    fn caught_up(&self, _at: Instant) {}
    fn lost(&self) {
        self.panic_while_any_is_left();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_stream_outlives_panics_and_the_batch_that_was_lost_changes_everything() {
    let db = Database::start();
    let (batches, mut received) = mpsc::unbounded_channel();
    let sink = Arc::new(PanickingSink { panics_left: 2.into(), batches });
    let _invalidator = Invalidator::start(options(&app(&db, T)), sink).await.unwrap();
    db.sql("INSERT INTO app.t VALUES (1)");
    let batch = tokio::time::timeout(Duration::from_secs(60), received.recv()).await.unwrap().unwrap();
    assert!(matches!(batch[..], [Change::Everything { why: Widening::POSITION_LOST }]), "{batch:?}");
}
