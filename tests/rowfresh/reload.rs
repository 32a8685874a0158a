//! SIGHUP, and the logs.

use std::process::Stdio;

use rowfresh::config::Config;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::Command,
};

use crate::{
    http::Stage,
    rig::{Rig, mapping, seen, until},
};

#[tokio::test]
async fn a_reload_keeps_pages_unless_what_they_mean_has_changed() {
    let mut rig = Rig::start("").await;
    let (config, file) = (rig.config.clone(), rig.config.mapping.clone().unwrap());
    rig.stored("/item/1").await;
    rig.server.reload(Config { size: bytesize::ByteSize(1), ..config.clone() }).await.unwrap();
    assert_eq!(rig.get("/item/1").await.1, "shared");

    for bad in ["{".into(), mapping().to_string().replace("\"table\":\"item\"", "\"table\":\"gone\"")] {
        std::fs::write(&file, bad).unwrap();
        rig.server.reload(config.clone()).await.unwrap_err();
        assert_eq!(rig.get("/item/1").await.1, "shared");
    }

    let (read, release) = rig.app.hold();
    let slow = tokio::spawn(seen(rig.request("GET", "/item/2", &[])));
    read.await.unwrap();
    let mut private = mapping();
    private["routes"][0]["anonymous"] = "never".into();
    std::fs::write(&file, private.to_string()).unwrap();
    rig.server.reload(config).await.unwrap();
    release.send(()).unwrap();
    assert_eq!(slow.await.unwrap(), ("item 2", "overtaken"));
    assert_eq!(rig.get("/item/1").await, ("item 1", "route"));
}

#[tokio::test]
async fn sighup_drops_no_request_survives_a_bad_file_and_opens_the_access_log_again() {
    let (stage, dir, port) = (Stage::start("").await, tempfile::tempdir().unwrap(), testkit::free_port());
    let (file, log) = (dir.path().join("rowfresh.toml"), dir.path().join("access.log"));
    let good = format!(
        "listen = '127.0.0.1:{port}'\norigin = 'http://{}'\nadmin = 'off'\naccess_log = 'access.log'\n",
        stage.server.address
    );
    std::fs::write(&file, &good).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_rowfresh"));
    command.args(["serve", "--log-format", "json", "--config"]).arg(&file);
    let mut child = command.stderr(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let (pid, mut lines) =
        (Pid::from_raw(child.id().unwrap() as i32).unwrap(), BufReader::new(child.stderr.take().unwrap()).lines());
    let mut logged = async |part: &str| loop {
        let line: Value = serde_json::from_str(&lines.next_line().await.unwrap().unwrap()).unwrap();
        if line["message"].as_str().unwrap().contains(part) {
            return;
        }
    };
    let get = |path: &str| stage.client.get(format!("http://127.0.0.1:{port}{path}"));
    logged("serving on").await;

    let gate = stage.origin.gate.write().await;
    let under_way = tokio::spawn(seen(get("/slow")));
    until(async || stage.origin.count() == 1).await;
    for (text, answer) in [("lifetme = '1m'", "did you mean `lifetime`"), ("size = '1GiB'", "wait for a restart: size")]
    {
        std::fs::write(&file, format!("{good}{text}")).unwrap();
        std::fs::rename(&log, dir.path().join("rotated.log")).ok();
        kill_process(pid, Signal::HUP).unwrap();
        logged(answer).await;
    }
    drop(gate);
    assert_eq!(under_way.await.unwrap(), ("1", "stored"));

    seen(get("/a?id=1&reset_Token=opensesame").header("cookie", "id=opensesame").header("user-agent", "a\" 200 \\"))
        .await;
    seen(get("/slow")).await;
    until(async || std::fs::read_to_string(&log).unwrap().lines().count() == 2).await;
    let text = std::fs::read_to_string(&log).unwrap();
    assert!(text.contains(r#""GET /a?id=1&reset_Token=- HTTP/1.1" 200 14 "-" "a\x22 200 \x5C" cookie 0."#), "{text}");
    assert!(!text.contains("opensesame"), "{text}");
    let mut simulate = Command::new(env!("CARGO_BIN_EXE_rowfresh"));
    let replayed = simulate
        .args(["simulate", "--policy", "lru", "--objects", "9", "--json", "--log"])
        .arg(&log)
        .output()
        .await
        .unwrap();
    assert_eq!(serde_json::from_slice::<Value>(&replayed.stdout).unwrap()["requests"], 2);

    kill_process(pid, Signal::TERM).unwrap();
    assert!(child.wait().await.unwrap().success());
}

#[tokio::test]
async fn the_debug_log_follows_each_request_through_its_steps() {
    let (stage, port) = (Stage::start("").await, testkit::free_port());
    let mut command = Command::new(env!("CARGO_BIN_EXE_rowfresh"));
    command
        .args(["serve", "--admin", "off", "--listen", &format!("127.0.0.1:{port}"), "--origin"])
        .arg(format!("http://{}", stage.server.address));
    let mut child = command.env("ROWFRESH_LOG", "debug").stderr(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
    while !lines.next_line().await.unwrap().unwrap().contains("serving on") {}
    for (number, expected) in [(1, &["classify", "fill", "the", "deliver"][..]), (2, &["classify", "look", "deliver"])]
    {
        seen(stage.client.get(format!("http://127.0.0.1:{port}/a?token=opensesame"))).await;
        let mut steps = Vec::new();
        while steps.last().is_none_or(|step| step != "deliver") {
            let line = lines.next_line().await.unwrap().unwrap();
            assert!(!line.contains("opensesame"), "{line}");
            let message = line.split_once(&format!("request{{number={number}}}: ")).map(|(_, message)| message);
            steps.extend(message.and_then(|message| message.split(' ').next()).map(str::to_owned));
        }
        assert_eq!(steps, expected);
    }
}
