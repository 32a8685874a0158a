//! Tables and server settings that some servers treat in their own way.

use axum::response::{IntoResponse, Response};
use sqlx::{Executor, mysql::MySqlPoolOptions};
use testkit::Flavor;

use super::{Db, Staging, drops, run, stall::kill_map_after};

const NOTE: &str = "CREATE TABLE note (id INT PRIMARY KEY, words VARCHAR(9), idle INT);
    INSERT INTO note VALUES (1, 'a', 0), (2, 'b', 0)";

/// Shows the second column of each of these tables.
async fn words(db: Db, tables: &[&str]) -> Response {
    let mut page = String::new();
    for table in tables {
        page.extend(db.rows(&format!("SELECT * FROM {table}")).await.into_iter().map(|row| row[1].clone()));
    }
    page.into_response()
}

/// Maps a page that shows these tables' `words` and not their `idle`, and asserts that staging is whole afterwards.
async fn assert_maps(staging: &Staging, tables: &'static [&str], flags: &[&str]) {
    let ((origin, _), before) = (staging.serve(move |db, _| words(db, tables)).await, staging.state());
    let mapping = staging.map(&origin, flags).await;
    assert_eq!(staging.state(), before);
    for table in tables {
        let dropped = ["words", "idle"].map(|column| drops(&mapping, "/", &format!("{table} {column}")));
        assert_eq!(dropped, [true, false], "{table}: {}", mapping.to_json());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_with_json_and_a_multi_valued_index_is_mapped_and_restored() {
    let staging = Staging::new("/", NOTE);
    staging.sql(r#"ALTER TABLE note ADD tags JSON; UPDATE note SET tags = '{"ids": [1, 2], "ratio": 0.1}'"#);
    if staging.database.flavor() == Flavor::MySql {
        staging.sql("ALTER TABLE note ADD INDEX ids ((CAST(tags->'$.ids' AS UNSIGNED ARRAY)))");
    }
    assert_maps(&staging, &["note"], &[]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_beyond_the_six_digits_that_a_float_shows_is_undone() {
    let staging =
        Staging::new("/", &format!("{NOTE}; CREATE TABLE total (n FLOAT); INSERT INTO total VALUES (12345600)"));
    let page = async |db: Db, _| {
        db.rows("UPDATE total SET n = 12345601").await;
        words(db, &["note"]).await
    };
    staging.map(&staging.serve(page).await.0, &[]).await;
    assert_eq!(staging.sql("SELECT n + 0e0 FROM total"), "12345600");
}

/// MySQL runs with GTIDs here, and so refuses a write to MyISAM after one to InnoDB in the same transaction.
#[tokio::test(flavor = "multi_thread")]
async fn myisam_and_innodb_tables_are_mutated_together() {
    let older = "CREATE TABLE older (id INT PRIMARY KEY, words VARCHAR(9), idle INT) ENGINE MyISAM";
    let staging = Staging::new("/", &format!("{NOTE}; {older}; INSERT INTO older VALUES (1, 'c', 0)"));
    assert_maps(&staging, &["note", "older"], &[]).await;

    let ((origin, _), before) = (staging.serve(|db, _| words(db, &["note", "older"])).await, staging.state());
    kill_map_after(&staging, &origin, &["`older` SET `words`"]).await;
    run(staging.prober(&["restore"]), true).await;
    assert_eq!(staging.state(), before, "a write that no transaction guards is the run's own all the same");
}

/// MySQL 5.7 has no such setting.
#[tokio::test(flavor = "multi_thread")]
async fn the_journal_is_made_where_every_new_table_needs_a_primary_key() {
    let keyless = "CREATE TABLE keyless (id INT, words VARCHAR(9), idle INT); INSERT INTO keyless VALUES (1, 'c', 0)";
    let staging = Staging::new("/", &format!("{NOTE}; {keyless}"));
    let plain = staging.plain_url();
    staging.sql("SET GLOBAL log_output = 'TABLE', GLOBAL general_log = 1; SET GLOBAL general_log = 0");
    match staging.database.flavor() {
        Flavor::MySql => staging.sql("SET GLOBAL sql_require_primary_key = 1"),
        Flavor::MariaDb | Flavor::MariaDbNext => staging.sql("SET GLOBAL innodb_force_primary_key = 1"),
        Flavor::MySql57 => String::new(),
    };
    for url in [&staging.url, &plain] {
        assert_maps(&staging, &["note", "keyless"], &["--database", url]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_servers_session_defaults_do_not_reach_the_prober() {
    let staging = Staging::new("/", NOTE);
    let ((origin, db), before) = (staging.serve(|db, _| words(db, &["note"])).await, staging.state());
    // The application overrides the defaults, as it must on such a server.
    let own_settings = MySqlPoolOptions::new().after_connect(|connection, _| {
        Box::pin(async { connection.execute("SET autocommit = 1, sql_select_limit = 9").await.map(drop) })
    });
    *db.0.lock() = own_settings.connect_lazy(&staging.url).unwrap();
    let set = |values: [&str; 4]| {
        let names = ["autocommit", "completion_type", "sql_safe_updates", "sql_select_limit"].into_iter().zip(values);
        staging.sql(&names.map(|(name, value)| format!("SET GLOBAL {name} = {value};")).collect::<String>())
    };
    set(["0", "1", "1", "1"]);
    kill_map_after(&staging, &origin, &["SET `words`", "COMMIT"]).await;
    let mapping = staging.map(&origin, &[]).await;
    set(["1", "0", "0", "DEFAULT"]);
    assert_eq!(staging.state(), before);
    assert!(drops(&mapping, "/", "note words") && !drops(&mapping, "/", "note idle"), "{}", mapping.to_json());
}
