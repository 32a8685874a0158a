//! Readers, writers and faults at once, with every response checked against the order of commits.
//!
//! An item's name is its version. Once a write has committed and a POST through the cache has returned, the item's
//! floor rises to that version, and a response below the floor that its request began with is stale.
//! `STRESS_READS`, `STRESS_SEED` and `TEST_DATABASE` change the run.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use testkit::{Database, Flavor, Relay};
use tokio::{task::JoinSet, time::sleep};

use crate::rig::Rig;

const ITEMS: usize = 24;
const WRITERS: usize = 3;
const READERS: usize = 8;

#[derive(Debug, Default)]
struct Tally {
    reads: AtomicU64,
    hits: AtomicU64,
    stale: AtomicU64,
    writes: AtomicU64,
    cuts: AtomicU64,
}

struct Run {
    rig: Rig,
    relay: Relay,
    /// A statement after which a commit stays logged but invisible for 30 ms.
    hold: String,
    floors: [AtomicU64; ITEMS + 1],
    tally: Tally,
}

impl Run {
    async fn read(&self, random: &mut StdRng) {
        let id = random.random_range(1..=ITEMS);
        let floor = self.floors[id].load(SeqCst);
        let response = self.rig.request("GET", &format!("/item/{id}"), &[]).send().await.unwrap();
        // The application fails while its database restarts.
        if response.status().is_success() {
            let hit = response.headers()["cache-status"].to_str().unwrap().ends_with("=shared");
            let version = response.text().await.unwrap().parse().unwrap_or(0);
            self.tally.reads.fetch_add(1, SeqCst);
            self.tally.hits.fetch_add(hit.into(), SeqCst);
            self.tally.stale.fetch_add((version < floor).into(), SeqCst);
        }
    }

    /// Each writer has items of its own, so that an item's versions commit in order.
    async fn write(&self, writer: usize, version: u64, random: &mut StdRng) {
        let id = 1 + writer + WRITERS * random.random_range(0..ITEMS / WRITERS);
        let update = sqlx::query("UPDATE item SET name = ? WHERE id = ?").bind(version.to_string()).bind(id as u64);
        if update.execute(&self.rig.app.pool).await.is_ok()
            && self.rig.request("POST", "/item/0", &[]).send().await.unwrap().status().is_success()
        {
            self.floors[id].store(version, SeqCst);
            self.tally.writes.fetch_add(1, SeqCst);
        }
        sleep(Duration::from_millis(random.random_range(0..30))).await;
    }

    async fn disturb(&self, random: &mut StdRng) {
        let pause = Duration::from_millis(random.random_range(10..60));
        match random.random_range(0..40) {
            0 => {
                self.relay.cut();
                self.tally.cuts.fetch_add(1, SeqCst);
            }
            1..16 => {
                let _ = sqlx::raw_sql(sqlx::AssertSqlSafe(&*self.hold)).execute(&self.rig.app.pool).await;
            }
            // A slow render: it has read the database, and answers after a pause.
            _ => {
                let (has_read, release) = self.rig.app.hold();
                let _ = has_read.await;
                sleep(pause * 2).await;
                let _ = release.send(());
            }
        }
        sleep(pause).await;
    }

    async fn until(&self, reads: u64, writes: u64) {
        while self.tally.reads.load(SeqCst) < reads || self.tally.writes.load(SeqCst) < writes {
            sleep(Duration::from_millis(20)).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_response_is_older_than_a_delivered_write() {
    stress("").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_response_is_older_than_a_delivered_write_with_the_tap() {
    let status = stress(&format!("tap = '127.0.0.1:{}'", testkit::free_port())).await;
    assert!(status["tap"]["checks"].as_u64() > Some(0), "{status}");
}

/// Returns the admin port's status at the end.
async fn stress(settings: &str) -> serde_json::Value {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse::<u64>().expect(name));
    let (reads, seed) = (number("STRESS_READS", 10_000), number("STRESS_SEED", 1));
    let database = Database::start();
    let hold = match (database.flavor(), database.semi_sync_prefix()) {
        // This package has no semi-sync. Its delay comes after the binlog is written, and is turned on and off.
        (Flavor::MySql57, _) => {
            "SET GLOBAL binlog_group_commit_sync_delay = 30000 - @@GLOBAL.binlog_group_commit_sync_delay".into()
        }
        // With no replica, semi-sync holds the next commit until it times out.
        (_, name) => format!(
            "SET GLOBAL {name}_wait_point = AFTER_SYNC, GLOBAL {name}_timeout = 30, GLOBAL {name}_enabled = 0;
             SET GLOBAL {name}_enabled = 1"
        ),
    };
    let relay = Relay::to(database.port());
    let rig = Rig::start_on(&database, &format!("database = '{}'\n{settings}", relay.url("{schema}"))).await;
    let run = Arc::new(Run { rig, relay, hold, floors: Default::default(), tally: Tally::default() });

    let mut seeds = StdRng::seed_from_u64(seed);
    let mut tasks = JoinSet::new();
    for task in 0..=WRITERS + READERS {
        let (run, mut random) = (run.clone(), StdRng::seed_from_u64(seeds.random()));
        tasks.spawn(async move {
            for round in 1..u64::MAX {
                match task {
                    ..WRITERS => run.write(task, round, &mut random).await,
                    WRITERS => run.disturb(&mut random).await,
                    _ => run.read(&mut random).await,
                }
            }
        });
    }
    let script = async {
        run.until(reads / 2, 300).await;
        run.relay.cut();
        tokio::task::block_in_place(|| database.restart());
        run.until(reads, run.tally.writes.load(SeqCst) + 300).await;
    };
    tokio::select! {
        () = script => {}
        ended = tasks.join_next() => panic!("a task ended early: {ended:?}"),
    }
    tasks.shutdown().await;
    let tally = &run.tally;
    println!("seed {seed}: {tally:?}");
    assert_eq!(tally.stale.load(SeqCst), 0, "seed {seed}");
    assert!(tally.hits.load(SeqCst) > tally.reads.load(SeqCst) / 10, "the cache was hardly used: {tally:?}");
    run.rig.status().await
}
