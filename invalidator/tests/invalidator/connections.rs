//! How the invalidator connects, and what it leaves on the server.

use std::time::{Duration, Instant};

use mysql_async::{Conn, prelude::Queryable};
use rowfresh_invalidator::{Options, check};
use testkit::{Database, Flavor};

use crate::harness::{Tail, app, options};

const T: &str = "CREATE TABLE t (n INT)";

/// Whether a connection with the negotiated options is encrypted.
async fn is_encrypted(options: &Options) -> bool {
    let mut conn = Conn::new(options.negotiate().await.unwrap()).await.unwrap();
    let (_, cipher): (String, String) = conn.query_first("SHOW STATUS LIKE 'Ssl_cipher'").await.unwrap().unwrap();
    !cipher.is_empty()
}

#[tokio::test(flavor = "multi_thread")]
async fn verify_ca_takes_mysqls_own_certificate_but_no_other_authoritys() {
    let flavor = if Flavor::chosen() == Flavor::MySql57 { Flavor::MySql57 } else { Flavor::MySql };
    let db = Database::start_flavor(flavor, &["--require-secure-transport"]);
    let url = app(&db, T);
    let (own, other) = (db.data_dir().join("ca.pem"), db.data_dir().join("other.pem"));
    std::fs::write(&other, rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap().cert.pem()).unwrap();
    let with =
        |mode, authority: &std::path::Path| options(&format!("{url}?ssl-mode={mode}&ssl-ca={}", authority.display()));

    let tail = Tail::start(with("verify_ca", &own)).await;
    tail.expect(&db, "INSERT INTO t VALUES (1)", &["t >(1)"]).await;
    assert!(is_encrypted(&with("verify_ca", &own)).await);
    for refused in [with("verify_identity", &own), with("verify_ca", &other)] {
        let message = check(&refused).await.unwrap_err().to_string();
        assert!(message.contains("invalid peer certificate"), "{message}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn preferred_uses_tls_only_where_the_server_offers_it() {
    for (flavor, offered) in [(Flavor::MySql, true), (Flavor::MariaDb, false)] {
        let db = Database::start_flavor(flavor, &[]);
        let options = options(&format!("{}?ssl-mode=preferred&charset=utf8mb4", app(&db, T)));
        assert_eq!(is_encrypted(&options).await, offered);
        Tail::start(options).await.expect(&db, "INSERT INTO t VALUES (1)", &["t >(1)"]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_certificate_is_presented() {
    let db = Database::start_flavor(Flavor::MySql, &[]);
    let url = app(&db, "ALTER USER tester REQUIRE X509");
    let [certificate, key] = ["client-cert.pem", "client-key.pem"].map(|name| db.data_dir().join(name));
    check(&options(&format!("{url}?ssl-mode=required"))).await.unwrap_err();
    check(&options(&format!("{url}?ssl-cert={}&ssl-key={}", certificate.display(), key.display()))).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn no_transaction_stays_open_where_autocommit_is_off() {
    let db = Database::start();
    let url = app(&db, "CREATE TABLE t (n INT); SET GLOBAL autocommit = 0");
    let tail = Tail::start(options(&url)).await;
    tail.expect(&db, "INSERT INTO t VALUES (1); COMMIT", &["t >(1)"]).await;
    let mut own = Conn::new(options(&url).connection().unwrap()).await.unwrap();
    own.query_drop("SELECT * FROM t").await.unwrap();
    assert_eq!(
        db.sql(
            "SELECT COUNT(*) FROM information_schema.innodb_trx WHERE trx_mysql_thread_id NOT IN (0, CONNECTION_ID())"
        ),
        "0"
    );
    tail.expect(&db, "SET lock_wait_timeout = 20; ALTER TABLE t ADD m INT", &["t ddl"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_max_lag_of_zero_polls_at_most_a_hundred_times_a_second() {
    let db = Database::start();
    let tail = Tail::start(Options { max_lag: Duration::ZERO, ..Options::new(app(&db, T)) }).await;
    let statements =
        || -> u128 { db.sql("SHOW GLOBAL STATUS LIKE 'Questions'").split('\t').nth(1).unwrap().parse().unwrap() };
    let (began, before) = (Instant::now(), statements());
    tail.until(|seen| seen.caught_up > Some(began + Duration::from_millis(500))).await;
    let (asked, our_own) = (statements() - before, 10);
    assert!(asked <= began.elapsed().as_millis() / 10 + our_own, "{asked} in {:?}", began.elapsed());
}
