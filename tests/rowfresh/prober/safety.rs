use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use rowfresh::{config::Config, server::Server};
use tokio::{process::Command, sync::RwLock};

use super::{Db, Staging, said, stall::stalled_map};

/// An id of 0, a float, timestamps that update themselves, tables without keys, triggers that write elsewhere and
/// alter their own rows, and rows in the general log.
const AWKWARD: &str = "SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO';
    CREATE TABLE note (id INT PRIMARY KEY AUTO_INCREMENT, words VARCHAR(9), kind VARCHAR(9), ratio FLOAT,
        at TIMESTAMP(3) DEFAULT '2020-01-01' ON UPDATE NOW(3));
    INSERT INTO note (id, words, kind, ratio) VALUES (0, 'a', 'open', 1/3), (7, NULL, 'open', 1e30);
    CREATE TABLE setting (name VARCHAR(9), value TEXT); INSERT INTO setting VALUES ('ran', '1700000000');
    CREATE TABLE visit (id INT PRIMARY KEY AUTO_INCREMENT, stamp CHAR(36)) ENGINE MyISAM; INSERT INTO visit VALUES (1, '');
    CREATE TABLE tally (n INT) ENGINE MyISAM; INSERT INTO tally VALUES (0), (0);
    CREATE TRIGGER stamped BEFORE INSERT ON visit FOR EACH ROW SET NEW.stamp = UUID();
    CREATE TRIGGER counted BEFORE INSERT ON visit FOR EACH ROW PRECEDES stamped UPDATE tally SET n = n + 1;
    SET GLOBAL log_output = 'TABLE', GLOBAL general_log = 1; DO 'earlier'; SET GLOBAL general_log = 0, GLOBAL log_output = 'FILE'";

/// An application that writes as it renders.
async fn notes(db: Db) -> Response {
    db.rows("INSERT INTO visit VALUES (); SELECT name, value FROM setting").await;
    db.text("SELECT words FROM note WHERE kind = 'open'").await.into_response()
}

#[tokio::test(flavor = "multi_thread")]
async fn staging_is_whole_after_a_kill_at_each_stage_an_interrupt_and_a_lost_connection() {
    let staging = Staging::new("/", AWKWARD);
    // A render that a killed prober asked for must end before the restore, as it would within a moment.
    let renders = Arc::new(RwLock::new(()));
    let shared = renders.clone();
    let page = move |db, _| {
        let renders = shared.clone();
        async move { tokio::spawn(async move { (renders.read().await, notes(db).await).1 }).await.unwrap() }
    };
    let ((origin, _), before) = (staging.serve(page).await, staging.state());
    let stages: [(&[&str], &str); 13] = [
        (&["CREATE TABLE table_state"], "-KILL"),
        (&["copy_1"], "-KILL"),
        (&["rowfresh_trial"], "-KILL"),
        (&["RENAME TABLE"], "-KILL"),
        (&["thread_id", "thread_id"], "-KILL"),
        (&["DROP TRIGGER IF EXISTS"], "-KILL"),
        (&["SET `kind`", "COMMIT"], "-KILL"),
        (&["SET `value`", "COMMIT"], "-KILL"),
        (&["IS NOT TRUE", "COMMIT"], "-KILL"),
        (&["GET_LOCK", "GET_LOCK", "AS checksum"], "-KILL"),
        (&["DROP DATABASE"], "-KILL"),
        (&["SET `words`", "COMMIT"], "-INT"),
        (&["SET `kind`", "COMMIT"], "-0"),
    ];
    for (words, signal) in stages {
        let (mut prober, close) = stalled_map(&staging, &staging.url, &origin, &[], words).await;
        Command::new("sh").args(["-c", &format!("kill {signal} {}", prober.id().unwrap())]).status().await.unwrap();
        drop(close);
        assert!(!prober.wait().await.unwrap().success());
        drop(renders.write().await);
        if signal == "-KILL" {
            let restored = staging.prober(&["restore"]).output().await.unwrap();
            assert!(restored.status.success(), "{words:?}: {}", said(&restored));
        }
        assert_eq!(staging.state(), before, "{words:?} {signal}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn staging_is_whole_after_a_kill_while_the_login_is_probed_or_there_is_no_log() {
    let staging = Staging::new("/\n/account", "");
    shop::install(&staging.url, 20).await.unwrap();
    let (shop, plain) = (shop::Shop::start(&staging.url).await.unwrap(), staging.plain_url());
    let (login, before) = (concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/shop/login.toml"), staging.state());
    for (url, words) in [(&staging.url, &["SET `full_name`", "COMMIT"]), (&plain, &["SET `icon`", "COMMIT"])] {
        let (mut prober, close) = stalled_map(&staging, url, &shop.url(), &["--login", login], words).await;
        prober.kill().await.unwrap();
        drop(close);
        assert_ne!(staging.state(), before);
        let restored = staging.prober(&["restore", "--database", url]).output().await.unwrap();
        assert!(restored.status.success(), "{words:?}: {}", said(&restored));
        assert_eq!(staging.state(), before, "{words:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_prober_works_at_a_time_and_the_next_run_restores_what_the_last_left() {
    let staging = Staging::new("/", AWKWARD);
    let ((origin, _), before) = (staging.serve(|db, _| notes(db)).await, staging.state());
    let (mut first, close) = stalled_map(&staging, &staging.url, &origin, &[], &["SET `kind`", "COMMIT"]).await;
    assert!(said(&staging.probing("map", &origin).output().await.unwrap()).contains("another prober is working"));
    first.kill().await.unwrap();
    drop(close);
    assert_ne!(staging.state(), before);
    let next = staging.probing("map", &origin).output().await.unwrap();
    assert!(next.status.success() && said(&next).contains("Restored what an earlier run left"), "{}", said(&next));
    assert_eq!(staging.state(), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_database_that_looks_live_is_refused_and_a_dry_run_changes_nothing() {
    let staging = Staging::new("/", AWKWARD);
    let ((origin, db), before) = (staging.serve(|db, _| notes(db)).await, staging.state());
    let map = async |flag| {
        said(&staging.prober(&["map", "--origin", &origin, "--urls", "urls.txt", flag]).output().await.unwrap())
    };
    assert!(map("--dry-run").await.contains("table visit: not mutated, since it has triggers"));
    assert_eq!(staging.state(), before);
    let writer = async {
        for _ in 0..10_000 {
            db.rows("UPDATE tally SET n = n + 1; DO SLEEP(0.01)").await;
        }
    };
    tokio::select! {
        refused = map("--yes") => assert!(refused.contains("somebody is writing to staging_copy.tally"), "{refused}"),
        () = writer => panic!("the prober did not end"),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cache_makes_only_the_schema_that_it_follows_look_live() {
    let staging = Staging::new("/", AWKWARD);
    let (origin, _) = staging.serve(|db, _| notes(db)).await;
    let map = async || {
        said(&staging.prober(&["map", "--origin", &origin, "--urls", "urls.txt", "--yes"]).output().await.unwrap())
    };
    let cache = async |url: &str| {
        let mapping = staging.folder.path().join("empty.json");
        let settings = format!(
            "listen = '127.0.0.1:0'\nadmin = 'off'\norigin = '{origin}'\ndatabase = '{url}'\nmapping = {mapping:?}"
        );
        Server::start(Config::parse(&settings).unwrap()).await.unwrap()
    };
    staging.save("empty.json", mapping::Mapping::default().to_json());
    let _live = cache(&staging.database.create_database("live")).await;
    let mapped = map().await;
    assert!(mapped.contains("Wrote 1 routes"), "{mapped}");
    let _staging = cache(&staging.url).await;
    assert!(map().await.contains("looks live: a replica"));
}
