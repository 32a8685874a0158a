//! `prober copy`, with the system's MariaDB.

use std::process::Stdio;

use mysql_async::{Conn, prelude::Queryable};
use rustix::process::{Pid, Signal, kill_process};
use testkit::{Database, Flavor};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::Command,
};

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_has_the_rows_views_and_triggers_leaves_the_source_alone_and_goes_when_stopped() {
    let (live, folder) =
        (Database::start_flavor(Flavor::MariaDb, &["--sql-mode=ANSI_QUOTES"]), tempfile::tempdir().unwrap());
    std::fs::set_permissions(&folder, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    let url = live.create_database("shop").replace(testkit::PASSWORD, "a%22b%23c%5C");
    live.sql(
        "USE shop; CREATE TABLE item (name TEXT, picture BLOB); INSERT INTO item VALUES ('Käse\nCREATE DEFINER=`a`@`b` 🧀', X'00FF');
        CREATE VIEW shown AS SELECT name FROM item; CREATE TRIGGER loud BEFORE UPDATE ON item FOR EACH ROW SET NEW.name = UPPER(NEW.name);
        ALTER USER tester IDENTIFIED BY 'a\"b#c\\\\'",
    );
    let copy = |port: u16| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_prober"));
        command.args(["copy", "--port", &port.to_string()]).env("ROWFRESH_DATABASE", &url).env("TMPDIR", folder.path());
        command.stdout(Stdio::piped()).kill_on_drop(true);
        command
    };
    assert!(super::run(copy(live.port()), false).await.contains("give --port a free one"));

    let mut running = copy(testkit::free_port()).spawn().unwrap();
    let printed = BufReader::new(running.stdout.take().unwrap()).lines().next_line().await.unwrap().unwrap();
    let (mut staging, mut source) = (Conn::from_url(&printed).await.unwrap(), Conn::from_url(&url).await.unwrap());
    let all = r#"SELECT CONCAT("name", HEX(picture), (SELECT name FROM shown)) FROM item"#;
    let before: Vec<String> = source.query(all).await.unwrap();
    assert_eq!(staging.query::<String, _>(all).await.unwrap(), before);
    staging.query_drop("UPDATE item SET name = 'new'").await.unwrap();
    assert_eq!(staging.query::<String, _>(all).await.unwrap(), ["NEW00FFNEW"]);
    assert_eq!(source.query::<String, _>(all).await.unwrap(), before);

    kill_process(Pid::from_raw(running.id().unwrap() as i32).unwrap(), Signal::TERM).unwrap();
    assert!(running.wait().await.unwrap().success());
    assert!(staging.ping().await.is_err() && std::fs::read_dir(&folder).unwrap().next().is_none());
}
