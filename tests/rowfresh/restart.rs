//! A warm restart: what comes back from the state file, and what must not.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use rowfresh::{config::Config, server::Server};
use tempfile::TempDir;
use testkit::Database;

use crate::rig::{App, Rig, seen, until};

/// Every page has the same port in its `Host`, so the port must stay.
fn settings(folder: &TempDir, more: &str) -> String {
    format!("listen = '127.0.0.1:{}'\nstate_dir = {:?}\n{more}", testkit::free_port(), folder.path().join("made"))
}

fn file(config: &Config) -> std::path::PathBuf {
    config.state_dir.as_ref().unwrap().join("state")
}

async fn run(app: &App, sql: &'static str) {
    sqlx::raw_sql(sql).execute(&app.pool).await.unwrap();
}

fn holds(file: &Path, text: &str) -> bool {
    memchr::memmem::find(&fs::read(file).unwrap(), text.as_bytes()).is_some()
}

#[tokio::test]
async fn pages_come_back_but_for_those_that_a_write_or_a_purge_has_ended() {
    let folder = tempfile::tempdir().unwrap();
    let rig = Rig::start(&settings(&folder, "purge_from = ['127.0.0.1']")).await;
    *rig.app.footer.lock() = " ".repeat(1000);
    rig.app.answer_with(&[("vary", "x-size"), ("x-kept", "yes")]);
    for id in 1..=4 {
        rig.stored(&format!("/item/{id}")).await;
    }
    rig.app.answer_with(&[]);
    until(async || rig.get_with("/mine/5", &[("cookie", "sid=very-secret")]).await.1 == "personal").await;
    seen(rig.request("PURGE", "/item/3", &[])).await;

    let rig = rig
        .restart(async |app, config| {
            assert!(
                holds(&file(config), "item 1")
                    && !holds(&file(config), "item 5")
                    && !holds(&file(config), "very-secret")
            );
            assert_eq!(fs::metadata(file(config)).unwrap().permissions().mode() & 0o777, 0o600);
            run(app, "UPDATE item SET name = 'new' WHERE id = 2; UPDATE item SET stock = 9 WHERE id = 4").await;
        })
        .await;
    assert!(!file(&rig.config).exists(), "a crash would bring the pages back again");
    let status = rig.status().await;
    assert_eq!(status["store"]["pages"], 2, "{status}");
    let packed = rig.request("GET", "/item/1", &[("accept-encoding", "gzip")]).send().await.unwrap();
    assert_eq!([&packed.headers()["content-encoding"], &packed.headers()["x-kept"]], ["gzip", "yes"]);
    for (path, text, is_hit) in [
        ("/item/1", "item 1", true),
        ("/item/4", "item 4", true),
        ("/item/2", "new", false),
        ("/item/3", "item 3", false),
    ] {
        let page = rig.get(path).await;
        assert_eq!((page.0.trim(), page.1 == "shared"), (text, is_hit), "{path}");
    }
    assert_ne!(rig.get_with("/item/1", &[("x-size", "large")]).await.1, "shared");
    rig.write("UPDATE item SET name = 'later' WHERE id = 1").await;
    assert_eq!(rig.get("/item/1").await.0.trim(), "later");
}

#[tokio::test]
async fn whatever_leaves_the_pages_in_doubt_gives_an_empty_cache() {
    let (folder, database) = (tempfile::tempdir().unwrap(), Database::start());
    let mut rig = Rig::start_on(&database, &settings(&folder, "max_lag = '60s'")).await;
    let spoil = |config: &Config, change: fn(&mut Vec<u8>)| {
        let mut bytes = fs::read(file(config)).unwrap();
        change(&mut bytes);
        fs::write(file(config), bytes).unwrap();
    };
    let events =
        ["nothing", "ddl", "mapping", "setting", "flipped", "cut", "version", "purged", "restarted", "nothing"];
    for event in events {
        for path in ["/item/1", "/item/2"] {
            rig.stored(path).await;
        }
        let meanwhile = async |app: &App, config: &mut Config| match event {
            "ddl" => run(app, "ALTER TABLE log ADD more INT").await,
            "mapping" => {
                let wider = crate::rig::mapping().to_string().replace(r#"["name"]"#, r#"["name","stock"]"#);
                fs::write(config.mapping.as_ref().unwrap(), wider).unwrap();
            }
            "setting" => config.strict = true,
            "flipped" => spoil(config, |bytes| *bytes.iter_mut().rev().nth(100).unwrap() ^= 1),
            "cut" => spoil(config, |bytes| bytes.truncate(bytes.len() - 13)),
            "version" => spoil(config, |bytes| bytes[15] = b'9'),
            // The old server's reader holds its file until it has been told that nobody listens.
            "purged" => {
                let purge = "FLUSH LOGS; PURGE BINARY LOGS BEFORE NOW() + INTERVAL 1 DAY; SHOW BINARY LOGS";
                let last =
                    database.sql("SHOW BINARY LOGS").lines().last().unwrap().split('\t').next().unwrap().to_owned();
                until(async || !database.sql(purge).contains(&last)).await;
            }
            "restarted" => database.restart(),
            _ => {}
        };
        rig = rig.restart(meanwhile).await;
        assert_eq!(rig.status().await["store"]["pages"], if event == "nothing" { 2 } else { 0 }, "{event}");
    }
}

#[tokio::test]
async fn a_start_that_fails_leaves_the_file_for_the_next_and_what_was_learned_comes_back() {
    let folder = tempfile::tempdir().unwrap();
    let rig = Rig::start(&settings(&folder, "")).await;
    let tried = async |rig: &Rig| rig.get_with("/item/1", &[("x-widget", "on")]).await.1;
    assert_eq!(tried(&rig).await, "header");
    until(async || tried(&rig).await == "shared").await;
    let rig = rig
        .restart(async |_, config| {
            let origin = vec![format!("http://127.0.0.1:{}", testkit::free_port())];
            assert!(Server::start(Config { origin, ..config.clone() }).await.is_err());
        })
        .await;
    assert_eq!(tried(&rig).await, "shared");
}

#[tokio::test]
async fn the_pages_that_visitors_want_are_refilled_after_a_write_a_purge_and_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let rig = Rig::start(&settings(&folder, "purge_from = ['127.0.0.1']\n[prefetch]\nrefill = true")).await;
    let comes_back = async |rig: &Rig, name: &str| {
        until(async || rig.status().await["store"]["pages"] == 1).await;
        assert_eq!(rig.get("/item/1").await, (name, "shared"));
    };
    // The page has so many requests that it is wanted however briefly it lasted.
    for _ in 0..500 {
        rig.stored("/item/1").await;
    }
    rig.write("UPDATE item SET name = 'written' WHERE id = 1").await;
    comes_back(&rig, "written").await;
    seen(rig.request("PURGE", "/item/1", &[])).await;
    comes_back(&rig, "written").await;
    let rig = rig.restart(async |app, _| run(app, "UPDATE item SET name = 'down' WHERE id = 1").await).await;
    comes_back(&rig, "down").await;
}
