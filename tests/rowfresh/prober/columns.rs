use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
};

use axum::response::IntoResponse;
use mapping::{Anonymous, Evidence};

use super::{Db, Staging, drops, fields, route, said, sequence};

const NOTES: &str = "CREATE TABLE note (id INT PRIMARY KEY, `the text` VARCHAR(9), bio VARCHAR(9), place INT,
        mood ENUM('a', 'b', 'c'), price INT, discount INT, base INT, twice INT AS (base * 2), idle INT);
    INSERT INTO note VALUES (1, 'a', '', 1, 'a', 5, 1, 1, DEFAULT, 1), (7, 'b', '', 2, 'a', 5, 1, 1, DEFAULT, 2);
    CREATE TABLE banner (words TEXT); CREATE TABLE unread (n INT); INSERT INTO unread VALUES (1)";

/// Each column but `idle` is used in a way that only some mutations show.
async fn notes(db: Db, shows_idle: bool) -> axum::response::Response {
    let mut rows = db.rows("SELECT `the text`, bio, idle, place, mood, price, discount, twice FROM note").await;
    let number = |text: &String| text.parse::<i64>().unwrap_or(0);
    rows.sort_by_key(|row| number(&row[3]));
    let line = |row: &Vec<String>| {
        let (idle, net) = (if shows_idle { &row[2] } else { "" }, number(&row[5]) - number(&row[6]));
        format!("{} {} {idle} {} {net} {}\n", row[0], row[1], row[4] == "c", row[7])
    };
    (rows.iter().map(line).collect::<String>() + &db.text("SELECT words FROM banner").await).into_response()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_column_that_the_application_sorts_by_counts_though_all_its_rows_tie() {
    let rows = format!("SELECT seq, '2020-01-02', 5, 'same' FROM {}", sequence(9));
    let staging = Staging::new(
        "/",
        &format!("CREATE TABLE t (id INT PRIMARY KEY, day DATE, n INT, word TEXT); INSERT INTO t {rows}"),
    );
    let page = async |db: Db, _| {
        let rows = db.rows("SELECT id, day, n, word FROM t").await;
        let order = |by: usize| {
            let mut rows = rows.clone();
            rows.sort_by_key(|row| row[by].clone());
            String::from_iter(rows.iter().map(|row| &*row[0]))
        };
        [1, 2, 3].map(order).join(" ").into_response()
    };
    let mapping = staging.map(&staging.serve(page).await.0, &[]).await;
    assert_eq!(Vec::from_iter(fields(mapping.routes[0].dependencies(false))), ["t.day", "t.id", "t.n", "t.word"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_used_column_is_found_and_an_unused_one_is_not_with_the_log_or_without() {
    let staging = Staging::new("\u{feff}# notes\r\n\r\nHTTP://elsewhere.test/\r\n", NOTES);
    let (origin, _) = staging.serve(|db, _| notes(db, false)).await;
    let plain = staging.plain_url();
    for url in [&staging.url, &plain] {
        let mapping = staging.map(&origin, &["--database", url]).await;
        let mut found = fields(mapping.routes[0].dependencies(false));
        found.remove("note.id");
        let expected =
            "banner.words,note.base,note.bio,note.discount,note.mood,note.place,note.price,note.the text,note.twice";
        assert_eq!(Vec::from_iter(found).join(","), expected, "{}", mapping.to_json());
        assert_eq!(mapping.notes.concat().contains("mutations alone"), *url == plain);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_check_fails_once_a_page_or_the_schema_has_drifted() {
    static SHOWS_IDLE: AtomicBool = AtomicBool::new(false);
    let staging = Staging::new("/", NOTES);
    let (origin, _) = staging.serve(|db, _| notes(db, SHOWS_IDLE.load(SeqCst))).await;
    staging.map(&origin, &[]).await;
    let check = async |mut command: tokio::process::Command, code, words| {
        let output = command.output().await.unwrap();
        assert!(output.status.code() == Some(code) && said(&output).contains(words), "{}", said(&output));
    };
    check(staging.probing("check", &origin), 0, "The schema and the pages fit").await;
    SHOWS_IDLE.store(true, SeqCst);
    check(staging.probing("check", &origin), 1, "/ now depends on note (idle)").await;
    check(staging.prober(&["check"]), 0, "The schema fits").await;
    staging.sql("ALTER TABLE unread CHANGE n m INT");
    check(staging.prober(&["check"]), 1, "the column unread.m is new\nthe column unread.n is gone").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_that_reads_another_schema_is_stored_only_once_that_is_probed() {
    let other = "CREATE DATABASE accounts; CREATE TABLE accounts.firm (name TEXT, idle INT); INSERT INTO accounts.firm VALUES ('a', 1)";
    let staging = Staging::new("/\n/firm", &format!("{NOTES}; {other}"));
    let page = async |db: Db, target: String| match &*target {
        "/" => db.text("SELECT n FROM unread").await.into_response(),
        _ => db.rows("SELECT * FROM accounts.firm").await.concat().first().cloned().unwrap_or_default().into_response(),
    };
    let (origin, _) = staging.serve(page).await;
    let mapping = staging.map(&origin, &[]).await;
    assert_eq!(route(&mapping, "/firm").anonymous, Anonymous::Never);
    assert!(route(&mapping, "/firm").why.as_ref().unwrap().contains("give --schema"));
    let mapping = staging.map(&origin, &["--schema", "books=accounts"]).await;
    assert!(drops(&mapping, "/firm", "books.firm name") && !drops(&mapping, "/firm", "books.firm idle"));
    assert_eq!(staging.sql("SELECT * FROM accounts.firm"), "a\t1");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_table_is_copied_once_and_mutated_only_where_pages_read_it() {
    let table = "CREATE TABLE item (id INT PRIMARY KEY AUTO_INCREMENT, name VARCHAR(9), idle INT);
        INSERT INTO item SELECT seq, CONCAT('n', seq), 0 FROM";
    let staging = Staging::new("/item/5\n/item/6\n/latest", &format!("{table} {}", sequence(50_000)));
    let page = async |db: Db, target: String| {
        let rows =
            target.strip_prefix("/item/").map_or("ORDER BY id DESC LIMIT 1".into(), |id| format!("WHERE id = {id}"));
        let item = db.rows(&format!("SELECT * FROM item {rows}")).await.concat();
        item.get(1).cloned().unwrap_or_default().into_response()
    };
    let ((origin, _), checksum) = (staging.serve(page).await, staging.sql("CHECKSUM TABLE item"));
    let written = || {
        // MySQL's handler counters include temporary tables, and MariaDB lacks InnoDB's.
        let names = match staging.database.flavor().is_mariadb() {
            true => "Handler_(write|update|delete)",
            false => "Innodb_rows_(inserted|updated|deleted)",
        };
        let counters = staging.sql(&format!("SHOW GLOBAL STATUS WHERE variable_name REGEXP '^{names}$'"));
        counters.split_whitespace().filter_map(|word| word.parse::<u64>().ok()).sum::<u64>()
    };
    let before = written();
    let mapping = staging.map(&origin, &[]).await;
    assert!((50_000..55_000).contains(&(written() - before)), "{}", written() - before);
    assert_eq!(staging.sql("CHECKSUM TABLE item"), checksum);
    let dropped =
        ["name id=9", "name id=8", "idle id=9"].map(|write| drops(&mapping, "/item/9", &format!("item {write}")));
    assert_eq!(dropped, [true, false, false]);
    assert!(drops(&mapping, "/latest", "item idle id=9") && mapping.notes.concat().contains("too many of its rows"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_unique_text_that_only_sorts_a_page_is_found_and_an_unused_one_is_not() {
    let tags = "CREATE TABLE tag (label VARCHAR(9), code VARCHAR(20) UNIQUE, idle VARCHAR(20) UNIQUE);
        INSERT INTO tag VALUES ('one', 'a', 'a'), ('two', 'b', 'b')";
    let staging = Staging::new("/", tags);
    let page = async |db: Db, _| {
        let mut rows = db.rows("SELECT label, code, idle FROM tag").await;
        rows.sort_by_key(|row| row[1].clone());
        rows.into_iter().map(|row| row[0].clone()).collect::<String>().into_response()
    };
    let mapping = staging.map(&staging.serve(page).await.0, &[]).await;
    assert_eq!(mapping.routes[0].evidence["tag"]["code"], Evidence::Moved);
    assert!(!drops(&mapping, "/", "tag idle"), "{}", mapping.to_json());
}

/// The index allows only one row of a shop to have the rank 0, which is the only rank that shows.
#[tokio::test(flavor = "multi_thread")]
async fn a_column_counts_if_the_server_refuses_any_of_its_mutations() {
    let offers = "CREATE TABLE offer (label VARCHAR(9), shop INT, place INT, idle INT, UNIQUE (shop, place));
        INSERT INTO offer VALUES ('one', 1, 5, 1), ('two', 1, 6, 1)";
    let staging = Staging::new("/", offers);
    let page = async |db: Db, _| {
        let rows = db.rows("SELECT label, place, idle FROM offer").await;
        let lines = BTreeSet::from_iter(rows.iter().map(|row| format!("{} {}", row[0], row[1] == "0")));
        String::from_iter(lines).into_response()
    };
    let (origin, _) = staging.serve(page).await;
    for url in [&staging.url, &staging.plain_url()] {
        let mapping = staging.map(&origin, &["--database", url]).await;
        assert!(drops(&mapping, "/", "offer place") && !drops(&mapping, "/", "offer idle"), "{}", mapping.to_json());
        let note = mapping.notes.iter().find(|note| note.contains("refused a mutation"));
        assert!(note.is_some_and(|note| note.contains("offer.place")), "{:?}", mapping.notes);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_joined_tables_columns_go_unused_if_the_join_is_used_and_a_table_may_be_read_by_some_pages_only() {
    let tables = "CREATE TABLE tag (id INT PRIMARY KEY, name TEXT); INSERT INTO tag VALUES (1, 'a'), (2, 'b');
        CREATE TABLE tally (id INT PRIMARY KEY, tag_id INT, uses INT); INSERT INTO tally VALUES (1, 1, 5), (2, 2, 6);
        CREATE TABLE notice (words TEXT); INSERT INTO notice VALUES ('c')";
    let page = |db: super::Db, asked: super::Asked| async move {
        let id = asked.page().1;
        let joined = format!("SELECT name, uses FROM tag JOIN tally ON tag_id = tag.id WHERE tag.id = {id}");
        let name = db.rows(&joined).await.concat().first().cloned().unwrap_or_default();
        let notice = if id == 2 { db.text("SELECT words FROM notice").await } else { String::new() };
        (name + &notice).into_response()
    };
    let staging = Staging::new(&super::urls_of("tag"), tables);
    let mapping = staging.map(&staging.serve_requests(page).await.0, &[]).await;
    assert!(
        super::drops(&mapping, "/tag/9", "tag name id=9") && !super::drops(&mapping, "/tag/9", "tally uses tag_id=9")
    );
    assert_eq!(super::route(&mapping, "/tag/9").conditional, ["notice".into()].into());
}
