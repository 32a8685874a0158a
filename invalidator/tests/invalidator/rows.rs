use testkit::{Database, Flavor};

use crate::harness::{Tail, app, least_privileged, mariadb, options};

const T: &str =
    "CREATE TABLE t (id INT PRIMARY KEY, name VARCHAR(300), body TEXT); INSERT INTO t VALUES (1, 'a', 'x');";

#[tokio::test(flavor = "multi_thread")]
async fn every_row_image_engine_and_compression_is_read() {
    let db = Database::start();
    let tail = Tail::new(&db, T).await;
    for metadata in ["DEFAULT", "FULL"] {
        if db.flavor() != Flavor::MySql57 {
            db.sql(&format!("SET GLOBAL binlog_row_metadata = {metadata}"));
        }
        tail.expect(&db, "INSERT INTO t VALUES (2, 'é', NULL)", &["t >(2,é,NULL)"]).await;
        tail.expect(&db, "UPDATE t SET name = 'b' WHERE id = 2", &["t (2,é,NULL)>(2,b,NULL) name"]).await;
        let minimal = "SET binlog_row_image = MINIMAL; UPDATE t SET body = 'y' WHERE id = 2";
        tail.expect(&db, minimal, &["t (2,?,?)>(2,?,y) body"]).await;
        tail.expect(&db, "SET binlog_row_image = NOBLOB; DELETE FROM t WHERE id = 2", &["t (2,b,?)>"]).await;
    }
    let (compression, engines): (_, &[_]) = match db.flavor() {
        Flavor::MySql57 => ("DO 0", &["MyISAM"]),
        Flavor::MySql => ("SET GLOBAL binlog_transaction_compression = 1", &["MyISAM"]),
        _ => ("SET GLOBAL log_bin_compress = 1, GLOBAL log_bin_compress_min_len = 10", &["MyISAM", "Aria"]),
    };
    db.sql(compression);
    tail.expect(&db, "UPDATE t SET name = 'compressed'", &["t (1,a,x)>(1,compressed,x) name"]).await;
    for engine in engines {
        let sql = format!("CREATE TABLE m (n INT) ENGINE = {engine}; INSERT INTO m VALUES (1)");
        tail.expect(&db, &sql, &["m ddl", "m >(1)"]).await;
        tail.until(|seen| seen.visible == seen.batch).await;
        tail.expect(&db, "DROP TABLE m", &["m ddl"]).await;
    }
    let stamped =
        "CREATE TABLE s (id INT PRIMARY KEY, n INT, at DATETIME ON UPDATE NOW()); INSERT INTO s (id) VALUES (1);
        SET binlog_row_image = MINIMAL, time_zone = '+00:00', timestamp = 86400; UPDATE s SET n = 1";
    tail.expect(&db, stamped, &["s ddl", "s >(1,NULL,NULL)", "s (1,?,?)>(1,1,1970-01-02 00:00:00) n,at"]).await;
    tail.expect(&db, "SET binlog_format = STATEMENT; UPDATE t SET name = 'compressed text'", &["t[name] statement"])
        .await;
    let other = "CREATE DATABASE o; CREATE TABLE o.T (n INT); INSERT INTO o.T VALUES (1)";
    tail.expect(&db, other, &["o.t ddl", "o.t >(1)"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn each_type_is_right_or_unknown_and_never_shifts_its_neighbour() {
    let mut cases = vec![
        ("MEDIUMINT", "-5", "-5"),
        ("TINYINT UNSIGNED", "200", "200"),
        ("BIGINT UNSIGNED", "18446744073709551615", "18446744073709551615"),
        ("BIGINT", "-9223372036854775808", "-9223372036854775808"),
        ("CHAR(255)", "'wide'", "wide"),
        ("VARCHAR(9) CHARSET latin1", "'plain'", "plain"),
        ("VARCHAR(9) CHARSET latin1", "'Ã©'", "?"),
        ("VARCHAR(9) CHARSET utf16", "'a'", "?"),
        ("TIME(1)", "'-00:00:01.5'", "?"),
        ("TIME(6)", "'1:00'", "?"),
        ("YEAR", "0", "?"),
        ("DATE", "'2020-12-31'", "2020-12-31"),
        ("DATE", "'0000-00-00'", "?"),
        ("DATETIME", "'9999-12-31 23:59:58'", "9999-12-31 23:59:58"),
        ("DATETIME(3)", "'2020-01-02'", "2020-01-02 00:00:00"),
        ("DATETIME(3)", "'2020-01-02 03:04:05.006'", "?"),
        ("TIMESTAMP(5) NULL", "'2020-01-02'", "?"),
        ("DECIMAL(30,11)", "-1234567890123456789", "-1234567890123456789"),
        ("DECIMAL(30,11)", "1.00000000001", "?"),
        ("DECIMAL(18,0)", "1000000002", "1000000002"),
        ("DECIMAL(65,0)", "REPEAT('9',65)", "?"),
        ("DECIMAL(2,2)", "0", "0"),
        ("DECIMAL(5,2)", "-1.5", "?"),
        ("FLOAT", "1", "?"),
        ("DOUBLE", "1", "?"),
        ("BIT(11)", "5", "?"),
        ("BINARY(4)", "'a'", "?"),
        ("ENUM('a,','b')", "'b'", "b"),
        ("ENUM('a'',''c','b')", "'b'", "?"),
        ("ENUM('🐟','b')", "'🐟'", "?"),
        ("SET('a','b')", "'a,b'", "?"),
        ("POINT", "POINT(1,2)", "?"),
        ("LONGTEXT", "REPEAT('a',70000)", "?"),
    ];
    let db = Database::start_with(&["--sql-mode=STRICT_TRANS_TABLES"]);
    cases.extend_from_slice(match db.flavor() {
        Flavor::MySql57 => &[("JSON", "'[1]'", "?")],
        Flavor::MySql => &[("JSON", "'[1]'", "?"), ("VECTOR(2)", "STRING_TO_VECTOR('[1,2]')", "?")],
        Flavor::MariaDb | Flavor::MariaDbNext => &[
            ("UUID", "'11111111-1111-1111-8111-000000000000'", "?"),
            ("INET6", "'1::'", "?"),
            ("TEXT COMPRESSED", "REPEAT('a',500)", "?"),
            ("VARCHAR(63) COMPRESSED", "'a'", "?"),
            ("VARBINARY(255) COMPRESSED", "'a'", "?"),
        ],
    });
    let tables = cases.iter().enumerate().map(|(n, case)| format!("CREATE TABLE t{n} (v {}, z INT);", case.0));
    let tail = Tail::new(&db, &tables.collect::<String>()).await;
    let writes = cases
        .iter()
        .enumerate()
        .map(|(n, case)| format!("INSERT INTO app.t{n} VALUES ({}, 7); UPDATE app.t{n} SET z = 8;", case.1));
    db.sql(&writes.collect::<String>());
    let lines = tail.take().await;
    for (n, (kind, _, value)) in cases.iter().enumerate() {
        let expected = [format!("t{n} >({value},7)"), format!("t{n} ({value},7)>({value},8) z")];
        assert_eq!(lines[2 * n..][..2], expected, "{kind}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_that_cannot_be_trusted_widen_to_their_table() {
    let db = mariadb(&[]);
    let setup = "CREATE TABLE hashed (v TEXT UNIQUE);
        CREATE TABLE versioned (n INT) WITH SYSTEM VERSIONING; INSERT INTO versioned VALUES (1);
        CREATE TABLE by_transaction (n INT, s BIGINT UNSIGNED AS ROW START INVISIBLE,
            e BIGINT UNSIGNED AS ROW END INVISIBLE, PERIOD FOR SYSTEM_TIME (s, e)) WITH SYSTEM VERSIONING;
        SET GLOBAL mysql56_temporal_format = 0; CREATE TABLE old (t TIME(3))";
    let tail = Tail::new(&db, setup).await;
    tail.expect(&db, "INSERT INTO hashed VALUES ('a')", &["hashed columns-differ"]).await;
    tail.expect(&db, "DELETE FROM versioned", &["versioned system-versioned"]).await;
    tail.expect(&db, "INSERT INTO by_transaction VALUES (1)", &["by_transaction statement"]).await;
    tail.expect(&db, "INSERT INTO old VALUES ('1:00')", &["old unreadable-type"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn mysqls_hidden_columns_are_read_and_partial_json_widens_to_its_table() {
    let db = Database::start_flavor(Flavor::MySql, &[]);
    let setup =
        "CREATE TABLE doc (id INT PRIMARY KEY, body JSON); INSERT INTO doc VALUES (1, JSON_ARRAY(1, REPEAT('a', 99)));
        CREATE TABLE functional (n INT, INDEX ((n + 1)));
        SET sql_generate_invisible_primary_key = 1; CREATE TABLE keyless (n INT)";
    let tail = Tail::new(&db, setup).await;
    let edit = "SET binlog_row_value_options = PARTIAL_JSON; UPDATE doc SET body = JSON_SET(body, '$[0]', 2)";
    tail.expect(&db, edit, &["doc partial-json"]).await;
    tail.expect(&db, "INSERT INTO functional VALUES (5)", &["functional >(5)"]).await;
    tail.expect(&db, "INSERT INTO keyless VALUES (5)", &["keyless >(1,5)"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_transaction_widens_to_its_table() {
    let db = Database::start();
    let setup = "CREATE TABLE big (n INT); CREATE TABLE ten (n INT); INSERT INTO ten VALUES (0),(1),(2),(3),(4),(5),(6),(7),(8),(9)";
    let tail = Tail::new(&db, setup).await;
    db.sql("USE app; INSERT INTO big SELECT a.n FROM ten a, ten b, ten c, ten d, ten e");
    let lines = tail.take().await;
    assert_eq!((lines.len(), &*lines[10_000]), (10_001, "big large-transaction"));
}

#[tokio::test(flavor = "multi_thread")]
async fn cascades_are_followed_even_with_the_least_grants() {
    let db = Database::start();
    let url = app(
        &db,
        "CREATE TABLE a (id INT PRIMARY KEY, n INT);
         CREATE TABLE b (id INT PRIMARY KEY, a INT,
            FOREIGN KEY (a) REFERENCES a (id) ON DELETE CASCADE ON UPDATE CASCADE);
         CREATE TABLE c (b INT, FOREIGN KEY (b) REFERENCES b (id) ON DELETE SET NULL);
         CREATE TABLE d (a INT, FOREIGN KEY (a) REFERENCES a (id))",
    );
    let least = Tail::start(options(&least_privileged(&db))).await;
    let tail = Tail::start(options(&url)).await;
    tail.expect(&db, "INSERT INTO a VALUES (1, 0); UPDATE a SET n = 1", &["a >(1,0)", "a (1,0)>(1,1) n"]).await;
    tail.expect(&db, "UPDATE a SET id = 2", &["a (1,1)>(2,1) id", "b[a] cascade"]).await;
    tail.expect(&db, "DELETE FROM a", &["a (2,1)>", "b cascade", "c[b] cascade"]).await;
    let lines = least.take().await;
    assert!(lines.contains(&"b cascade".into()) && lines.iter().any(|line| line.starts_with('c')), "{lines:?}");
}
