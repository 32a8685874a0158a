//! The two promises, held against what each release offered and wrote: `fixtures/releases/`.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use mapping::Mapping;
use rowfresh::{config::Config, prefetch::patterns::Patterns, server::Server};
use serde_json::Value;
use testkit::Database;

use crate::rig::{client, seen, until};

fn releases() -> Vec<PathBuf> {
    let folders = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/releases")).unwrap();
    let folders = Vec::from_iter(folders.map(|folder| folder.unwrap().path()).filter(|path| path.is_dir()));
    assert!(!folders.is_empty());
    folders
}

/// The rest of each line of a release's `interface.txt` that starts with this word.
fn offered(release: &Path, kind: &str) -> Vec<Vec<String>> {
    let text = fs::read_to_string(release.join("interface.txt")).unwrap();
    let lines = text
        .lines()
        .filter_map(|line| line.strip_prefix(kind))
        .map(|rest| rest.split_whitespace().map(String::from).collect());
    let lines = Vec::from_iter(lines);
    assert!(!lines.is_empty(), "{kind}");
    lines
}

fn json(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

#[test]
fn every_command_still_takes_every_flag() {
    for command in releases().iter().flat_map(|release| offered(release, "command")) {
        let program =
            if command[0] == "prober" { env!("CARGO_BIN_EXE_prober") } else { env!("CARGO_BIN_EXE_rowfresh") };
        let help = Command::new(program).args([&command[1], "--help"]).output().unwrap();
        assert!(help.status.success(), "{command:?}");
        let help = String::from_utf8(help.stdout).unwrap();
        let flags = Vec::from_iter(
            help.lines().filter_map(|line| line.split_whitespace().take(2).find(|word| word.starts_with("--"))),
        );
        command[2..].iter().for_each(|flag| assert!(flags.contains(&flag.as_str()), "{command:?}: no {flag}"));
    }
}

#[test]
fn mappings_and_pattern_files_open_whole() {
    for release in releases() {
        for file in ["mapping.json", "wordpress-mapping.json"].map(|name| release.join(name)) {
            let mapping = Mapping::parse(&fs::read(&file).unwrap()).unwrap();
            assert_eq!(serde_json::from_str::<Value>(&mapping.to_json()).unwrap(), json(&file), "{file:?}");
        }
        let file = release.join("patterns.json");
        assert_eq!(serde_json::to_value(Patterns::load(&file).unwrap()).unwrap(), json(&file));
    }
}

#[test]
fn every_config_key_is_still_read() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/releases/ae6b342");
    let config = Config::load(&folder.join("every-key.toml")).unwrap();
    let Config { limits, health, checks, prefetch, .. } = &config;
    let times = [
        config.personal_lifetime,
        config.heuristic_lifetime,
        config.stale_while_revalidate,
        config.stale_if_error,
        config.serve_dropped_on_error,
        config.max_lag,
        config.audit_interval,
        health.interval,
        limits.client_timeout,
        limits.stream_timeout,
        limits.shutdown_timeout,
        config.route[0].lifetime,
    ];
    assert_eq!(times.map(|time| time.as_secs()), [180, 240, 5, 6, 7, 8, 11, 13, 17, 1080, 19, 28]);
    assert_eq!(
        [limits.url_length, limits.variants, limits.connections, limits.fills].map(usize::from),
        [4000, 14, 150, 16]
    );
    assert_eq!([checks.rate, prefetch.per_second.get(), prefetch.busy.get()], [23, 26, 27]);
    assert_eq!([&config.ignored_cookies[..], &config.ignored_parameters].concat(), ["seen_*", "from"]);
    assert_eq!((config.depend.len(), config.ignore.len(), config.mapping), (2, 2, Some(folder.join("mapping.json"))));
    assert!(Config::parse("database = 'mysql://me@127.0.0.1/shop'").unwrap().database.is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_shop_is_served_from_old_files_with_every_admin_route_and_metric() {
    let database = Database::start();
    let url = database.create_database("shop");
    shop::install(&url, 200).await.unwrap();
    let (shop, client) = (shop::Shop::start(&url).await.unwrap(), client().build().unwrap());
    for (release, price) in releases().iter().zip(900..) {
        let (mapping, patterns, origin) = (release.join("mapping.json"), release.join("patterns.json"), shop.url());
        let settings = format!(
"listen = '127.0.0.1:0'\nadmin = '0'\ntap = '127.0.0.1:0'\norigin = '{origin}'\ndatabase = '{url}'\nmax_lag = '60s'
             mapping = {mapping:?}\neviction.patterns = {patterns:?}\nfront.purge = ['{origin}']"
);
        let server = Server::start(Config::parse(&settings).unwrap()).await.unwrap();
        let get = async |path: &str| seen(client.get(format!("http://{}{path}", server.address))).await;
        until(async || get("/item?id=7").await.1 == "shared" && get("/category/2").await.1 == "shared").await;
        database.sql(&format!("UPDATE shop.item SET price = {price}.99 WHERE id = 7"));
        until(async || get("/item?id=7").await.0.contains(&format!("${price}.99"))).await;
        assert_eq!(get("/category/2").await.1, "shared");

        let admin = async |method: &str, route: &str| {
            let request = client.request(method.parse().unwrap(), format!("http://{}{route}", server.admin.unwrap()));
            request.send().await.unwrap().error_for_status().unwrap().text().await.unwrap()
        };
        // A family of metrics is listed once it has a member.
        database.sql(&format!("CREATE TABLE shop.new{price} (n INT)"));
        until(async || admin("GET", "/metrics").await.contains("rowfresh_widenings_total")).await;
        let metrics = admin("GET", "/metrics").await;
        for metric in offered(release, "metric") {
            assert!(metrics.contains(&format!("# TYPE {}\n", metric.join(" "))), "{metric:?} in {metrics}");
        }
        for route in offered(release, "admin") {
            admin(&route[0], &route[1]).await;
        }
    }
}
