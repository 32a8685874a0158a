use std::time::{Duration, Instant};

use mysql_async::{Conn, prelude::Queryable};
use rowfresh_invalidator::Options;
use testkit::{Database, Flavor, Relay};

use crate::harness::{Tail, app, least_privileged, mariadb, options};

const T: &str = "CREATE TABLE t (n INT PRIMARY KEY); INSERT INTO t VALUES (0)";

#[tokio::test(flavor = "multi_thread")]
async fn a_logged_write_is_not_visible_until_queries_see_it() {
    let db = Database::start_with_semi_sync();
    let url = app(&db, T);
    let tail = Tail::start(options(&url)).await;
    let mut writer = Conn::from_url(url).await.unwrap();
    let writes = [
        ("DO 0", "UPDATE t SET n = 1"),
        ("XA START 'x'; UPDATE t SET n = 2; XA END 'x'; XA PREPARE 'x'", "XA COMMIT 'x'"),
    ];
    for (before, (prepare, commit)) in (0..).zip(writes) {
        writer.query_drop(prepare).await.unwrap();
        db.hold_commits();
        let write = tokio::spawn(async move { writer.query_drop(commit).await.map(|()| writer) });
        tail.until(|seen| seen.batch > before).await;
        tail.take().await;
        assert_eq!(db.sql("SELECT n FROM app.t"), before.to_string());
        assert_eq!(tail.seen().visible, before, "{commit}");
        db.release_commits();
        tail.until(|seen| seen.visible > before).await;
        assert_eq!(db.sql("SELECT n FROM app.t"), (before + 1).to_string());
        writer = write.await.unwrap().unwrap();
    }
}

/// Runs `prepare`, and then leaves `commit` logged but invisible. The task ends once the commit is released.
async fn hold(db: &Database, prepare: &str, commit: &'static str) -> tokio::task::JoinHandle<()> {
    let mut writer = Conn::from_url(db.url("app")).await.unwrap();
    writer.query_drop(prepare).await.unwrap();
    db.hold_commits();
    let write = tokio::spawn(async move { writer.query_drop(commit).await.unwrap() });
    tokio::task::block_in_place(|| db.await_held_commit());
    write
}

#[tokio::test(flavor = "multi_thread")]
async fn mysql_is_not_caught_up_at_start_until_a_held_commit_is_visible() {
    let db = Database::start_flavor(Flavor::MySql, &[]);
    let url = app(&db, T);
    let write = hold(&db, "DO 0", "ALTER TABLE t ADD first INT FIRST").await;
    let tail = Tail::start(options(&url)).await;
    assert_eq!(tail.seen().caught_up, None);
    assert_eq!(tail.invalidator.catalog().tables["t"].join(","), "n");
    db.release_commits();
    write.await.unwrap();
    tail.take().await;
    assert_eq!(tail.invalidator.catalog().tables["t"].join(","), "first,n");
}

#[tokio::test(flavor = "multi_thread")]
async fn mysql_is_not_caught_up_after_a_restart_until_a_held_commit_is_visible() {
    let db = Database::start_flavor(Flavor::MySql, &[]);
    app(&db, T);
    let relay = Relay::to(db.port());
    let tail = Tail::start(options(&relay.url("app"))).await;
    let (catalog, closed_port) = (tail.invalidator.catalog(), testkit::free_port());
    relay.redirect(closed_port);
    db.restart();
    let (write, restarted) =
        (hold(&db, "SET gtid_next = 'AUTOMATIC:tagged'", "UPDATE t SET n = 1").await, Instant::now());
    relay.redirect(db.port());
    // The catalog is read again once the invalidator has given up a quick wait.
    while std::sync::Arc::ptr_eq(&catalog, &tail.invalidator.catalog()) {
        assert!(restarted.elapsed() < Duration::from_secs(60), "it never reconnected");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    assert!(tail.seen().caught_up < Some(restarted) && tail.seen().batch == 0);
    db.release_commits();
    write.await.unwrap();
    assert_eq!(tail.take().await, ["* position-lost"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn mariadb_reports_commits_that_were_held_at_start() {
    let db = mariadb(&[]);
    let url = app(&db, T);
    let writes = [
        ("DO 0", "UPDATE t SET n = 1", "t (0)>(1) n"),
        ("XA START 'x'; UPDATE t SET n = 2; XA END 'x'; XA PREPARE 'x'", "XA COMMIT 'x'", "* xa-prepared-earlier"),
    ];
    for (prepare, commit, line) in writes {
        let write = hold(&db, prepare, commit).await;
        let tail = Tail::start(options(&url)).await;
        db.release_commits();
        write.await.unwrap();
        assert_eq!(tail.take().await, [line]);
        tail.until(|seen| seen.visible == 1).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_schema_is_read_again_only_once_mysql_shows_the_ddl() {
    let db = Database::start_flavor(Flavor::MySql, &[]);
    let tail = Tail::start(Options::new(app(&db, T))).await;
    let write = hold(&db, "DO 0", "ALTER TABLE t ADD first INT FIRST").await;
    assert!(tail.invalidator.sync().await.is_err());
    db.release_commits();
    write.await.unwrap();
    tail.expect(&db, "UPDATE t SET first = 7", &["t ddl", "t (NULL,0)>(7,0) first"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn without_gtids_a_write_is_visible_after_the_delay() {
    let flavor = if Flavor::chosen() == Flavor::MySql57 { Flavor::MySql57 } else { Flavor::MySql };
    let db = Database::start_flavor(flavor, &["--gtid-mode=OFF"]);
    let options = options(&app(&db, T));
    let (delay, tail) = (options.visibility_delay, Tail::start(options).await);
    let sql = "ALTER TABLE t ADD a INT; ALTER TABLE t ADD b INT";
    tail.expect(&db, sql, &["t ddl", "t ddl"]).await;
    let before = Instant::now();
    tail.expect(&db, "UPDATE t SET b = 1", &["t (0,NULL,NULL)>(0,NULL,1) b"]).await;
    tail.until(|seen| seen.visible == 3).await;
    assert!(before.elapsed() >= delay);
}

#[tokio::test(flavor = "multi_thread")]
async fn xa_rows_take_effect_at_commit_and_only_then() {
    let db = Database::start();
    let prepare =
        |id: u8| format!("XA START '{id}','b'; INSERT INTO t VALUES ({id}); XA END '{id}','b'; XA PREPARE '{id}','b'");
    app(&db, &format!("{T}; {}", prepare(1)));
    let tail = Tail::start(options(&least_privileged(&db))).await;
    tail.expect(&db, &prepare(2), &[]).await;
    tail.expect(&db, &format!("{}; XA ROLLBACK '3','b'", prepare(3)), &[]).await;
    tail.expect(&db, "XA COMMIT '2','b'", &["t >(2)"]).await;
    tail.expect(&db, "XA COMMIT '1','b'", &["* xa-prepared-earlier"]).await;
    tail.expect(&db, "XA START 'o'; INSERT INTO t VALUES (4); XA END 'o'; XA COMMIT 'o' ONE PHASE", &["t >(4)"]).await;
    tail.until(|seen| seen.visible == 3).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn settle_delays_visibility() {
    let db = Database::start();
    let settle = Duration::from_millis(400);
    let tail = Tail::start(Options { settle, ..options(&app(&db, T)) }).await;
    let before = Instant::now();
    db.sql("UPDATE app.t SET n = 1");
    tail.until(|seen| seen.visible == 1).await;
    assert!(before.elapsed() >= settle);
}
