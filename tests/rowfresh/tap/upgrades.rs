//! Upgrades and restarts of the cache and the tap as processes, and what they tell systemd.

use std::{
    io::ErrorKind,
    net::TcpListener,
    os::{fd::OwnedFd, unix::net::UnixDatagram},
    process::Command,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use futures_util::future::join_all;
use mysql_async::{Conn, prelude::Queryable};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use super::{
    AMPLE, NO_CHECKS, Site,
    processes::{Process, is_running},
    read, rename,
    separate::start,
};
use crate::rig::{client, seen, until};

async fn upgrade_and_see_out(process: &mut Process) {
    let old = process.upgrade().await;
    until(async || !is_running(old)).await;
    assert!(is_running(process.id()));
}

#[tokio::test(flavor = "multi_thread")]
async fn ten_upgrades_of_each_process_fail_no_request_and_keep_the_pages() {
    let folder = tempfile::tempdir().unwrap();
    let (mut tap, mut site) = start("upgraded", &format!("state_dir = {:?}\n{AMPLE}", folder.path())).await;
    let (mut node, _config) = site.start_node().await;
    site.store(&read(99, "untouched")).await;
    let (site, answered) = (&site, &AtomicU64::new(0));
    // Half of the visitors keep their connections. Each renames an item, and must then see that.
    let visitor = async |id: u32| {
        let client = client().pool_max_idle_per_host(id as usize % 2).build().unwrap();
        let mut direct = Conn::new(site.direct.clone()).await.unwrap();
        for version in 1.. {
            direct.query_drop(format!("UPDATE item SET name = '{version}' WHERE id = {id}")).await.unwrap();
            client.post(format!("http://{}/", site.address)).send().await.unwrap().error_for_status().unwrap();
            for _ in 0..5 {
                let page = seen(client.get(site.url(&read(id, "own")))).await;
                // While both caches run, one may be a write behind the other.
                assert!(
                    page.0.parse::<u64>().is_ok_and(|seen| seen + 1 >= version) || version == 1,
                    "{page:?} at {version}"
                );
                answered.fetch_add(1, SeqCst);
            }
        }
    };
    let upgrades = async {
        for round in 0..20 {
            upgrade_and_see_out(if round % 2 == 0 { &mut node } else { &mut tap.process }).await;
            let before = answered.load(SeqCst);
            until(async || answered.load(SeqCst) > before + 40).await;
        }
    };
    tokio::select! {
        () = upgrades => {}
        _ = join_all((1..=4).map(visitor)) => unreachable!(),
    }
    assert_eq!(site.get(&read(99, "untouched")).await, ("n99", "shared"));
    assert_eq!(site.status().await["pid"], node.id().as_raw_pid());
    assert!(tap.control.exists());
}

#[tokio::test]
async fn a_pooled_connection_outlives_two_upgrades_of_the_tap_and_its_reads_are_still_seen() {
    let (mut tap, site) = start("upgraded_pool", NO_CHECKS).await;
    let mut pooled = Conn::new(site.tapped.clone()).await.unwrap();
    let mut retired = Vec::new();
    for _ in 0..2 {
        let old = tap.process.upgrade().await;
        // The old tap closes its listening socket when it has handed over.
        until(async || !listens(old, tap.port)).await;
        retired.push(old);
    }
    site.store(&read(9, "visible")).await;
    until(async || site.survives(&read(8, "attached"), &rename(2)).await).await;

    let page = read(1, "pooled");
    site.during_fill(&page, async { pooled.query_drop(read(77, "old tap")).await.unwrap() }).await;
    assert!(site.survives(&page, &rename(78)).await);
    assert!(!site.survives(&page, &rename(77)).await);
    assert!(retired.iter().all(|id| is_running(*id)));
    pooled.disconnect().await.unwrap();
    until(async || !retired.iter().any(|id| is_running(*id))).await;
    until(async || site.survives(&read(1, "afterwards"), &rename(2)).await).await;
}

/// Whether a process has the socket that listens on a port.
fn listens(id: Pid, port: u16) -> bool {
    let sockets = std::fs::read_to_string("/proc/net/tcp").unwrap();
    let line = sockets.lines().find(|line| line.contains(&format!(":{port:04X} 00000000:0000 0A"))).unwrap();
    let wanted = format!("socket:[{}]", line.split_whitespace().nth(9).unwrap());
    let files = std::fs::read_dir(format!("/proc/{id}/fd")).unwrap().flatten();
    files.filter_map(|file| file.path().read_link().ok()).any(|target| target.as_os_str() == &*wanted)
}

#[tokio::test]
async fn a_purge_during_an_upgrade_holds_and_an_upgrade_that_fails_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let (_tap, mut site) = start("upgraded_purge", &format!("state_dir = {:?}\n{NO_CHECKS}", folder.path())).await;
    let (mut node, config) = site.start_node().await;
    let pages = [read(1, "kept"), read(2, "purged")];
    for page in &pages {
        site.store(page).await;
    }
    // The new process waits for its config, which comes through a pipe.
    std::fs::remove_file(&config).unwrap();
    assert!(Command::new("mkfifo").arg(config.path()).status().unwrap().success());
    let old = node.upgrade().await;
    std::fs::write(&config, "not TOML").unwrap();
    until(async || !is_running(node.id())).await;
    assert_eq!(site.get(&pages[1]).await.1, "shared");
    assert_eq!(site.status().await["pid"], old.as_raw_pid());

    node.fall_back();
    node.upgrade().await;
    let purge = site.client.post(format!("http://{}/purge", site.admin)).query(&[("url", site.url(&pages[1]))]);
    assert_eq!(purge.send().await.unwrap().text().await.unwrap(), r#"{"purged":1}"#);
    std::fs::write(&config, &site.config).unwrap();
    until(async || !is_running(old)).await;
    assert_eq!([site.get(&pages[0]).await.1, site.get(&pages[1]).await.1], ["shared", "stored"]);
}

#[tokio::test]
async fn a_tap_in_the_cache_is_handed_over_and_trusted_again_once_the_old_process_has_gone() {
    let mut site = Site::start("upgraded_own", NO_CHECKS, &[]).await;
    let port = testkit::free_port();
    site.config = site.config.replace(&format!(":{}'", site.tapped.tcp_port()), &format!(":{port}'"));
    let (mut node, _config) = site.start_node().await;
    let options = mysql_async::OptsBuilder::from_opts(site.direct.clone()).tcp_port(port);
    let mut pooled = Conn::new(options.clone()).await.unwrap();
    let old = node.upgrade().await;
    until(async || site.status().await["pid"] == node.id().as_raw_pid()).await;
    pooled.ping().await.unwrap();
    assert_eq!(site.status().await["tap"]["attached"], false);
    pooled.disconnect().await.unwrap();
    site.until_attached(true).await;
    until(async || !is_running(old)).await;
    Conn::new(options).await.unwrap().ping().await.unwrap();
}

#[tokio::test]
async fn a_restarted_cache_keeps_its_pages_checks_and_no_session_id_that_the_tap_heard() {
    let folder = tempfile::tempdir().unwrap();
    let (_tap, mut site) = start("restarted", &format!("state_dir = {:?}\n{AMPLE}", folder.path())).await;
    let (mut node, _config) = site.start_node().await;
    let (cheapest, overheard) = ("SELECT name FROM item WHERE id < 9 ORDER BY price LIMIT 1", read(20, "overheard"));
    site.store(cheapest).await;
    let mut other = Conn::new(site.tapped.clone()).await.unwrap();
    site.during_fill(&overheard, other.query_drop("SELECT id FROM item WHERE name = 'k3j9x0q7m2w8z5v1'")).await;
    assert!(node.end(Signal::TERM).await);
    assert!(!String::from_utf8_lossy(&std::fs::read(folder.path().join("state")).unwrap()).contains("k3j9x0"));

    Conn::new(site.direct.clone()).await.unwrap().query_drop(rename(5)).await.unwrap();
    node.start_again().await;
    site.write(&rename(6)).await;
    assert_eq!([site.get(cheapest).await.1, site.get(&overheard).await.1], ["shared", "shared"]);
    assert!(!site.survives(&overheard, "UPDATE item SET name = 'k3j9x0q7m2w8z5v1' WHERE id = 30").await);
    assert!(!site.survives(cheapest, &rename(1)).await);
}

#[tokio::test]
async fn systemd_may_open_the_port_and_is_told_of_readiness_and_of_the_new_process() {
    let (folder, origin) = (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (notices, port) =
        (UnixDatagram::bind(folder.path().join("notify")).unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    notices.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let notice = || {
        let mut text = [0; 64];
        // With a timeout, a child's SIGCHLD interrupts the call.
        let mut attempts = std::iter::repeat_with(|| notices.recv(&mut text));
        let length = attempts.find(|got| !got.as_ref().is_err_and(|error| error.kind() == ErrorKind::Interrupted));
        let length = length.unwrap().unwrap();
        String::from_utf8_lossy(&text[..length]).trim().to_owned()
    };
    let serve = |listen: &str| {
        let mut shell = Command::new("sh");
        shell.args([
            "-c",
            r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0 </dev/null"#,
            "sh",
            env!("CARGO_BIN_EXE_rowfresh"),
        ]);
        shell.args([
            "serve",
            "--admin",
            "off",
            "--listen",
            listen,
            "--origin",
            &format!("http://{}", origin.local_addr().unwrap()),
        ]);
        shell.env("NOTIFY_SOCKET", folder.path().join("notify")).env("ROWFRESH_LOG", "off");
        shell.stdin(OwnedFd::from(port.try_clone().unwrap()));
        shell
    };
    let refused = serve("127.0.0.1:0").output().unwrap();
    assert!(String::from_utf8_lossy(&refused.stderr).contains("which no setting names"), "{refused:?}");

    let address = port.local_addr().unwrap().to_string();
    let mut first = serve(&address).spawn().unwrap();
    assert_eq!(notice(), "READY=1");
    kill_process(Pid::from_child(&first), Signal::USR2).unwrap();
    let heir = Pid::from_raw(notice().strip_prefix("MAINPID=").unwrap().parse().unwrap()).unwrap();
    let (ready, exit) = (notice(), first.wait().unwrap());
    let answer = client().build().unwrap().request("PURGE".parse().unwrap(), format!("http://{address}/")).send().await;
    kill_process(heir, Signal::TERM).unwrap();
    assert_eq!(
        json!([ready, exit.success(), answer.unwrap().status().as_u16(), notice()]),
        json!(["READY=1", true, 403, "STOPPING=1"])
    );
}
