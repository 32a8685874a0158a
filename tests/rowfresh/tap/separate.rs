//! The tap as a process of its own, with caches that come and go.

use std::{
    os::unix::fs::PermissionsExt,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
};

use futures_util::future::join_all;
use mysql_async::{Conn, prelude::Queryable};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rustix::process::Signal;
use serde_json::json;

use super::{
    AMPLE, NO_CHECKS, Site,
    processes::{SeparateTap, rowfresh},
    read, rename,
};
use crate::rig::{DATABASE, detail, until};

pub async fn start(schema: &str, settings: &str) -> (SeparateTap, Site) {
    let tap = SeparateTap::start(&DATABASE.url(schema), &[]).await;
    let site = tap.site(&DATABASE, schema, settings).await;
    (tap, site)
}

#[tokio::test]
async fn pages_are_narrowed_and_checked_through_a_separate_tap() {
    let (_tap, site) = start("apart_rows", AMPLE).await;
    let page =
        "SELECT SQL_CALC_FOUND_ROWS name FROM item WHERE id >= ? AND id < 9 ORDER BY price LIMIT 1|SELECT FOUND_ROWS()";
    assert!(site.survives(page, &rename(9)).await);
    assert_eq!(site.status().await["tap"]["checks"], 0);
    assert!(site.survives(page, &rename(8)).await);
    assert!(!site.survives(page, "DELETE FROM item WHERE id = 8").await);
    assert_eq!(site.status().await["tap"]["fallbacks"], json!({}));
}

#[tokio::test]
async fn a_page_read_through_an_older_snapshot_is_not_stored_by_a_separate_taps_clock_either() {
    let (_tap, site) = start("apart_snapshot", NO_CHECKS).await;
    for (written, page, expected) in [(2, 1, ("n1", "stored")), (3, 3, ("n3", "overtaken"))] {
        let mut pooled = Conn::new(site.tapped.clone()).await.unwrap();
        pooled.query_drop("START TRANSACTION WITH CONSISTENT SNAPSHOT").await.unwrap();
        site.write(&rename(written)).await;
        site.store(&read(written, "visible")).await;
        *site.app.pooled.lock() = Some(pooled);
        assert_eq!(site.get(&read(page, "old")).await, expected);
    }
}

#[tokio::test]
async fn two_caches_share_one_tap_and_killing_one_fails_no_query() {
    let (_tap, mut site) = start("apart_nodes", NO_CHECKS).await;
    let (first, (mut node, _config)) = ((site.address, site.admin), site.start_node().await);
    assert!(site.survives(&read(1, "second node"), &rename(2)).await);

    // The node dies with a fill in flight, while the tap is sending it this connection's statements.
    let mut connection = Conn::new(site.tapped.clone()).await.unwrap();
    let _release = site.abandon_fill(&read(1, "never ends")).await;
    let (queries, killed) = (AtomicU64::new(0), AtomicU64::new(u64::MAX));
    let query = async {
        while queries.fetch_add(1, SeqCst) < killed.load(SeqCst).saturating_add(200) {
            assert_eq!(connection.query_first(read(5, "meanwhile")).await.unwrap(), Some("n5".to_owned()));
        }
    };
    tokio::join!(query, async {
        until(async || queries.load(SeqCst) > 50).await;
        node.end(Signal::KILL).await;
        killed.store(queries.load(SeqCst), SeqCst);
    });

    (site.address, site.admin) = first;
    assert!(site.survives(&read(1, "first node"), &rename(2)).await);
    assert!(!site.survives(&read(1, "first node"), &rename(1)).await);
}

impl Site {
    /// Starts a fill that is held after its reads until the result is dropped, and whose answer nobody waits for.
    async fn abandon_fill(&self, sql: &str) -> tokio::sync::oneshot::Sender<()> {
        let (has_read, release) = self.hold_next_render();
        tokio::spawn(self.client.get(self.url(sql)).send());
        has_read.await.unwrap();
        release
    }
}

#[tokio::test]
async fn a_cache_that_has_stalled_holds_up_no_query_and_trusts_no_fill_that_spans_the_gap() {
    let (_tap, mut site) = start("apart_stalled", NO_CHECKS).await;
    let (node, _config) = site.start_node().await;
    site.store(&read(9, "visible")).await;
    site.during_fill(&read(1, "stalled"), async {
        node.signal(Signal::STOP);
        let mut connection = Conn::new(site.tapped.clone()).await.unwrap();
        // More than the tap keeps for a cache, and than a socket holds.
        for _ in 0..40 {
            connection.query_drop(format!("SELECT 1 /* {} */", "x".repeat(900_000))).await.unwrap();
        }
        node.signal(Signal::CONT);
    })
    .await;
    assert_eq!(site.status().await["tap"]["fallbacks"], json!({"tap-detached": 1}));
    site.until_attached(true).await;
    assert!(!site.survives(&read(1, "stalled"), &rename(2)).await);
    assert!(site.survives(&read(1, "afterwards"), &rename(2)).await);
}

#[tokio::test]
async fn a_fill_during_which_the_tap_restarts_gets_the_mappings_watches() {
    let (mut tap, site) = start("apart_restart", NO_CHECKS).await;
    site.store(&read(9, "visible")).await;
    site.during_fill(&read(1, "spanning"), async {
        tap.process.end(Signal::KILL).await;
        site.until_attached(false).await;
        tap.process.start_again().await;
        site.until_attached(true).await;
        Conn::new(site.tapped.clone()).await.unwrap().query_drop(read(2, "other")).await.unwrap();
    })
    .await;
    assert_eq!(site.status().await["tap"]["fallbacks"], json!({"tap-detached": 1}));
    assert!(!site.survives(&read(1, "spanning"), &rename(1)).await);
    assert!(site.survives(&read(1, "afterwards"), &rename(2)).await);
}

#[tokio::test]
async fn a_tap_that_has_stalled_holds_up_no_fill_for_good() {
    let (tap, site) = start("apart_silent", NO_CHECKS).await;
    site.during_fill(&read(1, "unanswered"), async { tap.process.signal(Signal::STOP) }).await;
    assert_eq!(site.status().await["tap"]["fallbacks"], json!({"tap-detached": 1}));
    site.until_attached(false).await;
    tap.process.signal(Signal::CONT);
    site.until_attached(true).await;
}

#[tokio::test]
async fn the_control_socket_is_private_is_never_taken_over_and_goes_with_its_tap() {
    let url = DATABASE.url("unused");
    let mut tap = SeparateTap::start(&url, &[]).await;
    assert_eq!(tap.control.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    let file = tap.control.with_file_name("notes");
    std::fs::write(&file, "kept").unwrap();
    for (path, complaint) in
        [(&tap.control, "another tap is running"), (&file, "is not a socket"), (&file.join("x"), "cannot listen")]
    {
        let second = ["tap", "--listen", "127.0.0.1:0", "--database", &url, "--control", path.to_str().unwrap()];
        let output = rowfresh(&second).output().unwrap();
        assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains(complaint), "{output:?}");
    }
    assert!(tap.control.exists() && std::fs::read(&file).unwrap() == b"kept");

    assert!(tap.process.end(Signal::TERM).await);
    assert!(!tap.control.exists());
}

#[test]
fn doctor_refuses_tap_settings_that_contradict_each_other() {
    let long = format!("tap_control = '/{}'", "x".repeat(200));
    for (settings, complaint) in [
        ("tap = '127.0.0.1:0'\ntap_control = 'tap.sock'", "both tap and tap_control"),
        ("tap_control = 'tap.sock'\n[tap_tls]\npassthrough = true", "[tap_tls] goes with tap"),
        ("tap = '127.0.0.1:0'\n[tap_tls]\nkey = 'key.pem'", "a certificate and its key"),
        (&long, "shorten tap_control"),
    ] {
        let config = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&config, format!("database = '{}'\n{settings}", DATABASE.url("unused"))).unwrap();
        let output = rowfresh(&["doctor", "--config", config.path().to_str().unwrap()]).output().unwrap();
        assert!(String::from_utf8_lossy(&output.stdout).contains(complaint), "{output:?}");
    }
}

/// Each item's price is its version. Once a write has committed and a POST through the cache has returned, no response
/// may show a lower one. `STRESS_READS` lengthens the run.
#[tokio::test(flavor = "multi_thread")]
async fn no_response_is_older_than_a_delivered_write_while_the_cache_and_the_tap_are_restarted() {
    const ITEMS: usize = 12;
    let folder = tempfile::tempdir().unwrap();
    let (mut tap, mut site) = start("apart_stress", &format!("state_dir = {:?}\n{AMPLE}", folder.path())).await;
    let (mut node, _config) = site.start_node().await;
    let (site, floors) = (&site, &[const { AtomicU64::new(0) }; ITEMS + 1]);
    let [reads, hits, writes] = &[const { AtomicU64::new(0) }; 3];
    let read = async |seed| {
        let mut random = StdRng::seed_from_u64(seed);
        loop {
            let id = random.random_range(1..=ITEMS);
            let (floor, named) =
                (floors[id].load(SeqCst), if id % 2 == 0 { format!(" for item {id}") } else { String::new() });
            let page = site.url(&format!("SELECT price FROM item WHERE id = {id}{named}"));
            let Ok(response) = site.client.get(page).send().await.and_then(|response| response.error_for_status())
            else {
                continue;
            };
            hits.fetch_add((detail(&response) == "shared").into(), SeqCst);
            if let Ok(version) = response.text().await {
                assert!(version.parse::<u64>().unwrap() >= floor, "item {id} is at {version}, below {floor}");
                reads.fetch_add(1, SeqCst);
            }
        }
    };
    let write = async {
        let (mut random, mut direct) = (StdRng::seed_from_u64(0), Conn::new(site.direct.clone()).await.unwrap());
        for version in 100.. {
            let id = random.random_range(1..=ITEMS);
            direct.query_drop(format!("UPDATE item SET price = {version} WHERE id = {id}")).await.unwrap();
            let delivered = site.client.post(format!("http://{}/", site.address)).send().await;
            if delivered.is_ok_and(|response| response.status().is_success()) {
                floors[id].store(version, SeqCst);
                writes.fetch_add(1, SeqCst);
            }
            tokio::time::sleep(std::time::Duration::from_millis(random.random_range(0..30))).await;
        }
    };
    let restarts = async {
        let total: u64 = std::env::var("STRESS_READS").map_or(4000, |reads| reads.parse().unwrap());
        for round in 0..total.div_ceil(1000) {
            let process = if round % 2 == 0 { &mut tap.process } else { &mut node };
            process.end(if round % 4 < 2 { Signal::KILL } else { Signal::TERM }).await;
            process.start_again().await;
            let (reads_then, writes_then) = (reads.load(SeqCst), writes.load(SeqCst));
            until(async || reads.load(SeqCst) >= reads_then + 1000 && writes.load(SeqCst) >= writes_then + 30).await;
        }
    };
    tokio::select! {
        () = restarts => {}
        _ = join_all((1..=4).map(read)) => unreachable!(),
        () = write => unreachable!(),
    }
    let status = site.status().await;
    println!("{reads:?} reads, {hits:?} hits, {writes:?} writes; since the last restart: {}", status["tap"]);
    assert!(hits.load(SeqCst) > reads.load(SeqCst) / 10, "the cache was hardly used");
    assert!(status["tap"]["checks"].as_u64() > Some(0), "no page was narrowed: {status}");
}
