use rowfresh_invalidator::{Error, Options, check};
use testkit::Database;

use crate::harness::{Tail, app, options};

async fn refusal(url: &str) -> String {
    check(&options(url)).await.unwrap_err().to_string()
}

#[tokio::test(flavor = "multi_thread")]
async fn each_mistake_gets_its_cause_and_cure_and_no_password() {
    let db = Database::start_with(&["--skip-log-bin"]);
    let url = app(&db, "");
    let cases = [
        ("nonsense".to_owned(), "write it as mysql://"),
        (url.replace("mysql:", "postgres:"), "does not start with mysql://"),
        (db.url(""), "names no schema"),
        (db.url("absent"), "check the schema's name"),
        (format!("{url}?ssl-mode=maybe"), "ssl-mode is"),
        (url.replace(testkit::PASSWORD, "a#secret"), "# as %23"),
        (url.replace(testkit::PASSWORD, "123/secret"), "/ as %2F"),
        (url.replace(testkit::PASSWORD, "wrong-secret"), "check the user and password"),
        (url.replace(&db.port().to_string(), &testkit::free_port().to_string()), "check the host and port"),
        (url, "log_bin = binlog"),
    ];
    for (url, cure) in cases {
        let message = refusal(&url).await;
        assert!(message.contains(cure) && !message.contains("secret"), "{message}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_printed_grants_are_enough_and_a_filtered_schema_is_refused() {
    let db = Database::start_with(&["--binlog-ignore-db=ignored"]);
    app(&db, "CREATE TABLE t (n INT); CREATE USER u; GRANT SELECT ON t TO u");
    let url = format!("mysql://u@127.0.0.1:{}/app", db.port());
    let Err(Error::Unfit(problems)) = check(&options(&url)).await else { panic!("accepted") };
    assert_eq!(problems.len(), 3, "{problems:?}");
    for problem in problems {
        db.sql(&problem.cure);
    }
    Tail::start(options(&url)).await.expect(&db, "INSERT INTO t VALUES (1)", &["t >(1)"]).await;
    assert!(refusal(&db.create_database("ignored")).await.contains("binlog_ignore_db"));
}

#[tokio::test(flavor = "multi_thread")]
async fn tls_is_used_and_the_certificate_checked() {
    let dir = tempfile::tempdir().unwrap();
    let path = |name: &str| dir.path().join(name);
    for name in ["server", "stranger"] {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        std::fs::write(path(name), made.cert.pem()).unwrap();
        std::fs::write(path(name).with_extension("key"), made.signing_key.serialize_pem()).unwrap();
    }
    let (cert, key) = (path("server"), path("server.key"));
    let (cert, key) = (format!("--ssl-cert={}", cert.display()), format!("--ssl-key={}", key.display()));
    let db = Database::start_with(&[&cert, &key]);
    let url = app(&db, &format!("CREATE TABLE t (n INT); ALTER USER {} REQUIRE SSL", testkit::USER));
    let trusting = |name| Options { tls_ca: Some(path(name)), ..options(&url) };
    assert!(refusal(&url).await.contains("TLS"));
    assert!(check(&trusting("stranger")).await.unwrap_err().to_string().contains("certificate"));
    check(&options(&format!("{url}?ssl-mode=required"))).await.unwrap();
    Tail::start(trusting("server")).await.expect(&db, "INSERT INTO t VALUES (1)", &["t >(1)"]).await;
}
