use testkit::{Database, Flavor};

use crate::harness::{Tail, app, least_privileged, options};

#[tokio::test(flavor = "multi_thread")]
async fn statements_widen_through_triggers_views_and_functions() {
    let db = Database::start_with(&["--binlog-format=MIXED", "--log-bin-trust-function-creators"]);
    let url = app(
        &db,
        "CREATE TABLE t (id INT PRIMARY KEY, n INT, twice INT AS (n * 2)); CREATE TABLE log (n INT);
         CREATE TABLE fired (n INT); CREATE VIEW v AS SELECT id, n FROM t;
         CREATE TRIGGER g AFTER INSERT ON fired FOR EACH ROW INSERT INTO log VALUES (1);
DELIMITER //
         CREATE FUNCTION f() RETURNS INT BEGIN INSERT INTO log VALUES (2); RETURN 1; END //",
    );
    let least = Tail::start(options(&least_privileged(&db))).await;
    let tail = Tail::start(options(&url)).await;
    let file = db.data_dir().join("rows.txt");
    std::fs::write(&file, "5\n").unwrap();
    let load = format!("LOAD DATA INFILE '{}' INTO TABLE log", file.display());
    let cases: [(&str, &[&str]); 10] = [
        ("INSERT INTO t (id, n) VALUES (1, 1)", &["t statement"]),
        ("/* note */ update app.`t` set N = 2 where id not in (select n from log)", &["t[n,twice] statement"]),
        ("UPDATE v SET n = 3", &["t statement"]),
        ("INSERT INTO fired VALUES (1)", &["fired statement", "log statement"]),
        ("UPDATE t SET n = f()", &["t[n,twice] statement", "log statement"]),
        ("DO f()", &["log statement"]),
        ("UPDATE t, log SET log.n = 9", &["log statement", "t statement"]),
        (&load, &["log statement"]),
        ("DELETE FROM log", &["log statement"]),
        (r"SET sql_mode = NO_BACKSLASH_ESCAPES; UPDATE t SET n = LENGTH('\')", &["* unreadable-statement"]),
    ];
    for (sql, lines) in cases {
        tail.expect(&db, &format!("SET binlog_format = STATEMENT; {sql}"), lines).await;
    }
    let lines = least.take().await;
    assert!(lines.len() == cases.len() && lines.iter().all(|line| line.starts_with('*')), "{lines:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn ddl_changes_its_tables_and_reloads_the_schema() {
    let db = Database::start();
    let tail = Tail::new(&db, "CREATE TABLE t (a INT, b INT); INSERT INTO t VALUES (1, 2)").await;
    let cases: [(&str, &[&str]); 12] = [
        ("ALTER TABLE t ADD c INT FIRST, CHANGE b d INT", &["t ddl"]),
        ("UPDATE t SET d = 3", &["t (NULL,1,2)>(NULL,1,3) d"]),
        ("/*!40000 ALTER TABLE t DISABLE KEYS */", &["t ddl"]),
        ("CREATE UNIQUE INDEX i ON t (a)", &["t ddl"]),
        ("TRUNCATE t", &["t ddl"]),
        ("RENAME TABLE t TO u", &["t ddl", "u ddl"]),
        ("ALTER TABLE u RENAME TO app.t", &["u ddl", "t ddl"]),
        ("CREATE TABLE IF NOT EXISTS w LIKE t", &["w ddl"]),
        ("DROP TABLE IF EXISTS w, x", &["w ddl", "x ddl"]),
        ("CREATE VIEW v AS SELECT a FROM t", &["* ddl", "t statement"]),
        ("CREATE USER someone; GRANT SELECT ON app.* TO someone; ANALYZE TABLE t; FLUSH PRIVILEGES", &[]),
        ("FLUSH BINARY LOGS; INSERT INTO t VALUES (1, 2, 3)", &["t >(1,2,3)"]),
    ];
    for (sql, lines) in cases {
        tail.expect(&db, sql, lines).await;
    }
    if db.flavor() != Flavor::MySql57 {
        tail.expect(&db, "ALTER TABLE t RENAME COLUMN d TO d", &["t ddl"]).await;
    }
    let catalog = tail.invalidator.catalog();
    assert_eq!(catalog.tables["t"].join(","), "c,a,d");
    assert!(catalog.views["v"].contains("`t`"));
    assert_eq!(tail.seen().losses, 0);
}
