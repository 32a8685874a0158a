//! Statements of the host and of other applications, which must leave our pages alone unless those may read their
//! objects.

use testkit::Database;

use crate::harness::{Tail, app, least_privileged, options};

#[tokio::test(flavor = "multi_thread")]
async fn a_hosts_heartbeat_changes_nothing_unless_it_reaches_other_tables() {
    let db = Database::start_with(&["--log-bin-trust-function-creators"]);
    app(
        &db,
        "CREATE TABLE t (n BIGINT); CREATE TABLE mysql.rds_heartbeat2 (id INT PRIMARY KEY, value BIGINT);
DELIMITER //
         CREATE FUNCTION f() RETURNS INT BEGIN INSERT INTO t VALUES (2); RETURN 1; END //",
    );
    let tail = Tail::start(options(&least_privileged(&db))).await;
    let beat = "INSERT INTO mysql.rds_heartbeat2(id, value) values (1,1700000000123) ON DUPLICATE KEY UPDATE value = 1700000000123";
    let cases: [(&str, &[&str]); 6] = [
        (beat, &[]),
        ("UPDATE mysql.rds_heartbeat2 SET value = ROUND(UNIX_TIMESTAMP(NOW()))", &[]),
        ("UPDATE mysql.rds_heartbeat2 SET value = f()", &["* hidden-code"]),
        ("UPDATE mysql.rds_heartbeat2, t SET n = value", &["* hidden-code"]),
        ("INSERT INTO t SELECT value FROM mysql.rds_heartbeat2", &["* hidden-code"]),
        ("DELETE FROM mysql.rds_heartbeat2 where id = 1", &[]),
    ];
    let prefixes = ["", "SET STATEMENT max_statement_time=60 FOR "];
    for prefix in &prefixes[..if db.flavor().is_mariadb() { 2 } else { 1 }] {
        for (sql, lines) in cases {
            tail.expect(&db, &format!("SET binlog_format = STATEMENT; {prefix}{sql}"), lines).await;
        }
        tail.expect(&db, &format!("{prefix}FLUSH TABLES; {prefix}ALTER TABLE t COMMENT 'a'"), &["t ddl"]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn ddl_in_an_unrelated_schema_changes_only_the_tables_that_it_read() {
    let db = Database::start();
    let url = app(&db, "CREATE TABLE t (n INT); CREATE DATABASE other; CREATE TABLE other.u (n INT)");
    let (least, tail) = (Tail::start(options(&least_privileged(&db))).await, Tail::start(options(&url)).await);
    // What is seen with every grant, and with none on the other schema.
    let cases: [(&str, &[&str], &[&str]); 11] = [
        ("CREATE VIEW other.v AS SELECT n FROM t", &[], &[]),
        ("USE other; CREATE OR REPLACE VIEW w AS SELECT n FROM u", &[], &[]),
        ("CREATE OR REPLACE VIEW other.v AS SELECT n + 1 AS n FROM t", &["t ddl"], &["t ddl"]),
        ("DROP VIEW other.w", &["other.u ddl"], &[]),
        ("USE other; CREATE TRIGGER g BEFORE INSERT ON u FOR EACH ROW SET NEW.n = 1; DROP TRIGGER g", &[], &[]),
        ("CREATE FUNCTION other.f() RETURNS INT READS SQL DATA RETURN (SELECT MAX(n) FROM u)", &[], &[]),
        ("DROP FUNCTION other.f", &["other.u ddl"], &[]),
        ("CREATE PROCEDURE other.p() SELECT 1", &[], &[]),
        ("CREATE EVENT other.e ON SCHEDULE AT '2037-01-01' DO DO 1", &[], &[]),
        ("ALTER DATABASE other CHARACTER SET latin1", &[], &[]),
        ("DROP DATABASE other", &["other.u ddl", "t ddl"], &[]),
    ];
    for (sql, with_every_grant, with_the_least) in cases {
        tail.expect(&db, sql, with_every_grant).await;
        assert_eq!(least.take().await, with_the_least, "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn ddl_in_a_schema_that_is_configured_or_that_our_views_read_changes_everything() {
    let db = Database::start();
    app(
        &db,
        "CREATE DATABASE aliased; CREATE DATABASE behind;
         CREATE VIEW behind.v AS SELECT 1 AS n; CREATE VIEW ours AS SELECT n FROM behind.v",
    );
    let url = least_privileged(&db);
    db.sql("GRANT SELECT, SHOW VIEW ON aliased.* TO least");
    let mut options = options(&url);
    options.schemas.insert("second".into(), "aliased".into());
    let tail = Tail::start(options).await;
    let statements = [
        "ALTER VIEW behind.v AS SELECT 2 AS n",
        "CREATE FUNCTION aliased.f() RETURNS INT NO SQL RETURN 1",
        "USE mysql; CREATE FUNCTION app.f() RETURNS INT NO SQL RETURN 1",
        "ALTER DATABASE CHARACTER SET latin1",
        "DROP DATABASE behind",
    ];
    for sql in statements {
        db.sql(&format!("USE app; {sql}"));
        assert_eq!(tail.take().await[0], "* ddl", "{sql}");
    }
}
