use std::{fs, net::TcpListener, process::Command};

use rowfresh::config::Config;
use testkit::{Database, Flavor, free_port};

use crate::rig::mapping;

#[test]
fn each_mistake_gets_one_clear_message_and_a_failing_exit() {
    let database = Database::start();
    let unlogged = Database::start_with(&["--skip-log-bin"]);
    let url = database.create_database("empty");
    let folder = tempfile::tempdir().unwrap();
    let origin = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = origin.local_addr().unwrap().to_string();
    let files = [
        (
            "good.toml",
            format!("listen = '127.0.0.1:0'\norigin = 'http://{taken}'\ndatabase = '{url}'\nmapping = 'good.json'"),
        ),
        ("good.json", mapping().to_string()),
        ("cut.json", "{\"version\": 1,\n".into()),
        ("future.json", "{\"version\": 99}".into()),
        ("typo.toml", "\nlifetiem = '1h'".into()),
        ("unquoted.toml", "database = mysql://me:hunter2@127.0.0.1/shop".into()),
    ];
    for (name, text) in files {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let cases = [
        ("--config", "typo.toml".into(), "line 2: unknown key `lifetiem`; did you mean `lifetime`?"),
        ("--config", "unquoted.toml".into(), "unquoted.toml: line 1"),
        ("--mapping", "cut.json".into(), "line 2"),
        ("--mapping", "future.json".into(), "upgrade rowfresh"),
        ("--mapping", "absent.json".into(), "check the path"),
        ("--listen", taken.clone(), "cannot listen on"),
        ("--origin", "localhost:80".into(), "like http://"),
        ("--origin", format!("http://127.0.0.1:{}", free_port()), "cannot reach the origin"),
        ("--database", "postgres://me:hunter2@127.0.0.1/shop".into(), "mysql://"),
        ("--database", format!("mysql://me:hunter2@127.0.0.1:{}/empty", database.port()), "password"),
        ("--database", format!("mysql://me:hunter2@127.0.0.1:{}/empty", free_port()), "port"),
        ("--database", unlogged.create_database("shop"), "log_bin"),
        ("--database", url.clone(), "the table `item`"),
    ];
    for (flag, value, cause) in cases {
        let mut command = Command::new(env!("CARGO_BIN_EXE_rowfresh"));
        command.current_dir(&folder).env("ROWFRESH_LOG", "off").args(["serve", flag, &value]);
        if flag != "--config" {
            command.args(["--config", "good.toml"]);
        }
        let output = command.output().unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(1), "{value}: {message}");
        assert!(message.starts_with("rowfresh: ") && message.contains(cause), "{value}: {message}");
        assert!(!message.contains("hunter2"), "{message}");
    }
}

#[test]
fn both_programs_take_and_refuse_the_same_database_urls() {
    let database = Database::start_flavor(Flavor::MySql, &[]);
    let url = database.create_database("shop");
    database.sql("ALTER USER tester IDENTIFIED BY 'hunter2#/'");
    let (encoded, authority) = (url.replace(testkit::PASSWORD, "hunter2%23%2F"), database.data_dir().join("ca.pem"));
    let checked = |mode| format!("{encoded}?ssl-mode={mode}&ssl-ca={}", authority.display());
    let cases = [
        (format!("{encoded}?ssl-mode=preferred&charset=utf8mb4"), None),
        (checked("VERIFY_CA"), None),
        (checked("verify_identity"), Some("certificate")),
        (format!("{encoded}?useSSL=true"), Some("only parameters about TLS")),
        (url.replace(testkit::PASSWORD, "hunter2#/"), Some("# as %23, / as %2F")),
    ];
    let programs = [
        (env!("CARGO_BIN_EXE_rowfresh"), "doctor", "ok    database"),
        (env!("CARGO_BIN_EXE_prober"), "restore", "has no journal"),
    ];
    for (url, refusal) in cases {
        for (program, command, success) in programs {
            let output = Command::new(program).args([command, "--database", &url]).output().unwrap();
            let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            assert!(said.contains(refusal.unwrap_or(success)) && !said.contains("hunter2"), "{command} {url}: {said}");
        }
    }
}

#[test]
fn a_config_saved_on_windows_finds_the_url_file_beside_it() {
    let folder = tempfile::tempdir().unwrap();
    let text = "\u{feff}database_file = 'url.txt'\r\n\r\nsize = '1 MiB'\r\n";
    fs::write(folder.path().join("a.toml"), text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
        .unwrap();
    fs::write(folder.path().join("url.txt"), "\u{feff}mysql://me@127.0.0.1/shop\r\n").unwrap();
    let config = Config::load(&folder.path().join("a.toml")).unwrap();
    assert_eq!(config.size.as_u64(), 1 << 20);
    assert_eq!(config.database_url().unwrap().unwrap(), "mysql://me@127.0.0.1/shop");
}

#[test]
fn both_programs_complete_their_flags_in_bash() {
    let programs = [
        (env!("CARGO_BIN_EXE_rowfresh"), "serve --shad", "--shadow\n"),
        (env!("CARGO_BIN_EXE_prober"), "map --cra", "--crawl\n"),
    ];
    for (program, typed, offered) in programs {
        let script = r#"source <("$0" completions bash); name=${0##*/}; COMP_WORDS=($name $1); COMP_CWORD=2
            "_$name" $name "${COMP_WORDS[2]}" "${COMP_WORDS[1]}"; echo "${COMPREPLY[@]}""#;
        let output = std::process::Command::new("bash").args(["-c", script, program, typed]).output().unwrap();
        assert_eq!(String::from_utf8(output.stdout).unwrap(), offered);
    }
}
