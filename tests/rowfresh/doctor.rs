use std::{net::TcpListener, process::Command};

use testkit::Database;

#[test]
fn doctor_reports_drift_and_advice_and_fails_only_on_what_serve_would_refuse() {
    let database = Database::start_with(&["--binlog-format=MIXED"]);
    let url = database.create_database("s");
    database.sql("USE s; CREATE TABLE item (id INT, name TEXT, colour TEXT); CREATE TABLE extra (n INT)");
    let mapping = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&mapping, crate::rig::mapping().to_string()).unwrap();
    let origin = TcpListener::bind("127.0.0.1:0").unwrap();
    let doctor = |url: &str| {
        let origin = format!("http://{}", origin.local_addr().unwrap());
        let mut command = Command::new(env!("CARGO_BIN_EXE_rowfresh"));
        command.args(["doctor", "--origin", &origin, "--database", url, "--mapping"]).arg(mapping.path());
        let output = command.output().unwrap();
        (output.status.success(), String::from_utf8(output.stdout).unwrap())
    };

    let (passed, report) = doctor(&url);
    let findings =
        ["ok    origin", "binlog_format = MIXED", "`extra` is new", "`item.colour` is new", "`item.stock` is gone"];
    assert!(passed && findings.iter().all(|finding| report.contains(finding)), "{report}");

    let (passed, report) = doctor(&database.url("absent"));
    assert!(!passed && report.contains("FAIL  database") && report.contains("not compared"), "{report}");
}

#[test]
fn doctor_refuses_the_addresses_and_files_that_serve_would() {
    let origin = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, config) = (origin.local_addr().unwrap(), tempfile::NamedTempFile::new().unwrap());
    // It answers as a server that speaks no TLS does.
    std::thread::spawn(move || {
        for mut stream in origin.incoming().flatten() {
            let _ = std::io::Write::write_all(&mut stream, b"HTTP/1.1 400 Bad Request\r\n\r\n");
        }
    });
    let doctor = |scheme: &str, settings: &str| {
        std::fs::write(&config, format!("origin = '{scheme}://{address}'\nadmin = 'off'\n{settings}")).unwrap();
        let output = Command::new(env!("CARGO_BIN_EXE_rowfresh"))
            .args(["doctor", "--config"])
            .arg(config.path())
            .output()
            .unwrap();
        (output.status.success(), String::from_utf8(output.stdout).unwrap())
    };
    let cases = [
        ("http", "listen = ':8080'".into(), false, "HOST:PORT"),
        ("http", "listen = '8080'".into(), false, "HOST:PORT"),
        ("http", "listen = '127.0.0.1'".into(), false, "HOST:PORT"),
        ("http", "listen = 'http://127.0.0.1:8080'".into(), false, "HOST:PORT"),
        ("http", format!("listen = '{address}'"), true, "is in use"),
        ("http", "tap = '127.0.0.1:0'".into(), false, "give --database"),
        ("http", "eviction.patterns = 'absent.json'".into(), false, "absent.json"),
        ("http", "access_log = 'absent/log'".into(), false, "make its folder"),
        ("http", "[front]".into(), false, "names no cache"),
        ("http", "size = 256".into(), true, "size is only 256 bytes"),
        ("https", String::new(), false, "check the scheme"),
    ];
    for (scheme, settings, passes, told) in cases {
        let (passed, report) = doctor(scheme, &settings);
        assert!(passed == passes && report.contains(told), "{settings}: {report}");
    }
    let folder = tempfile::tempdir().unwrap();
    let [log, state] = ["log", "state"].map(|name| folder.path().join(name));
    assert!(doctor("http", &format!("access_log = {log:?}\nstate_dir = {state:?}")).0);
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 0);
}
