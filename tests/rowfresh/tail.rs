use std::{
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

use testkit::{Database, Flavor};

#[test]
fn tail_prints_changes_and_their_routes_from_a_server_and_from_its_file() {
    // A file names its columns only under this setting, which MySQL 5.7 lacks.
    let flavor = if Flavor::chosen() == Flavor::MySql57 { Flavor::MySql } else { Flavor::chosen() };
    let database = Database::start_flavor(flavor, &["--binlog-row-metadata=FULL"]);
    let url = database.create_database("s");
    database
        .sql("CREATE TABLE s.item (id INT, name TEXT, stock INT); INSERT INTO s.item VALUES (1, 'a', 0); FLUSH LOGS");
    let mapping = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&mapping, crate::rig::mapping().to_string()).unwrap();
    let tail = || {
        let mut command = Command::new(env!("CARGO_BIN_EXE_rowfresh"));
        command.args(["tail", "--mapping"]).arg(mapping.path()).env_remove("ROWFRESH_LOG");
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    };

    let mut live = tail().args(["--database", &url]).spawn().unwrap();
    let mut log = BufReader::new(live.stderr.take().unwrap()).lines();
    assert!(log.any(|line| line.unwrap().contains("tailing the binlog")));
    database.sql("UPDATE s.item SET name = 'b'; UPDATE s.item SET stock = 1");
    let lines: Vec<_> = BufReader::new(live.stdout.take().unwrap()).lines().take(2).map(Result::unwrap).collect();
    live.kill().unwrap();
    live.wait().unwrap();
    let routes = "/item/{id:int} /verified/{id:int} /mine/{id:int}";
    assert_eq!(lines, [format!("update item: name -> {routes}"), "update item: stock -> no route".into()]);

    let file = database.data_dir().join("binlog.000002");
    let output = tail().args(["--values", "--schema", "s", "--file"]).arg(file).output().unwrap();
    let last = r#"update item: stock (id=1, name="b", stock=0) to (id=1, name="b", stock=1) -> no route"#;
    assert_eq!(String::from_utf8(output.stdout).unwrap().lines().last(), Some(last));

    let output = tail().args(["--schema", "s", "--file"]).arg(mapping.path()).output().unwrap();
    assert!(!output.status.success() && String::from_utf8(output.stderr).unwrap().contains("not a readable binlog"));
}
