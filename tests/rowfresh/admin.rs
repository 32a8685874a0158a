//! The admin port: its guard, the dashboard, `explain`, `purge` and the metrics.

use std::process::Output;

use rowfresh::{config::Config, server::Server};
use tokio::process::Command;

use crate::{
    http::Stage,
    rig::{Rig, browse, seen, until},
};

async fn rowfresh(server: &Server, arguments: &[&str]) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rowfresh"));
    let admin = server.admin.unwrap().to_string();
    let Output { status, stdout, stderr } = command.args(arguments).args(["--admin", &admin]).output().await.unwrap();
    if status.success() { Ok(String::from_utf8(stdout).unwrap()) } else { Err(String::from_utf8(stderr).unwrap()) }
}

fn assert_has(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "no {part:?} in:\n{text}"));
}

#[tokio::test]
async fn explain_gives_the_route_the_watches_and_the_last_drop() {
    let rig = Rig::start("").await;
    let explain = async |url| rowfresh(&rig.server, &["explain", url]).await.unwrap();
    rig.stored("/item/1").await;
    rig.write("UPDATE item SET name = 'new' WHERE id = 1").await;
    let dropped =
        ["/item/{id:int}", "stored     no", "item (name) where id = '1'", "dropped by a write: update item (name)"];
    assert_has(&explain("/item/1?utm_source=x").await, &dropped);
    rig.stored("/item/1").await;
    assert_has(&explain("/item/1").await, &["fresh for 59m", "status 200, 3 B"]);
    assert_has(&explain("http://other.test/item/1").await, &["key        other.test/item/1\n", "stored     no"]);

    rig.app.answer_with(&[("set-cookie", "sid=secret")]);
    rig.get("/item/2").await;
    assert_has(&explain("/item/2").await, &["not served set-cookie"]);
    assert_has(&explain("/elsewhere").await, &["route      none"]);
    assert_has(&rowfresh(&rig.server, &["explain", "item"]).await.unwrap_err(), &["give a URL like"]);
}

#[tokio::test]
async fn purge_takes_a_url_a_route_a_table_or_all() {
    let rig = Rig::start("").await;
    rig.app.answer_with(&[("cache-control", "max-age=600")]);
    let cases: [(&[_], _); 4] =
        [(&["/item/1"], 1), (&["--route", "/item/{id:int}"], 2), (&["--table", "ITEM"], 3), (&["--all"], 4)];
    for (which, count) in cases {
        for path in ["/item/1", "/item/2", "/verified/1", "/unmapped/1"] {
            rig.stored(path).await;
        }
        let answer = rowfresh(&rig.server, &[&["purge"], which].concat()).await.unwrap();
        assert_eq!(answer, format!("pages purged: {count}\n"));
        assert_eq!(rig.status().await["store"]["pages"], 4 - count);
    }
    assert_has(&rowfresh(&rig.server, &["purge", "--table", "itme"]).await.unwrap_err(), &["no table \"itme\""]);

    let (read, release) = rig.app.hold();
    let slow = tokio::spawn(seen(rig.request("GET", "/item/1", &[])));
    read.await.unwrap();
    rowfresh(&rig.server, &["purge", "/item/1"]).await.unwrap();
    release.send(()).unwrap();
    assert_eq!(slow.await.unwrap().1, "overtaken");
}

#[tokio::test]
async fn another_sites_page_cannot_drive_the_port() {
    let stage = Stage::start("").await;
    let admin = format!("http://{}", stage.server.admin.unwrap());
    stage.get("/", &[]).await;
    for (name, value) in
        [("origin", "http://evil.test"), ("origin", "null"), ("sec-fetch-site", "same-site"), ("host", "evil.test")]
    {
        for request in
            [stage.client.post(format!("{admin}/purge?all=true")), stage.client.get(format!("{admin}/overview"))]
        {
            assert_eq!(request.header(name, value).send().await.unwrap().status(), 403, "{name}: {value}");
        }
    }
    assert_eq!(stage.client.get(format!("{admin}/purge?all=true")).send().await.unwrap().status(), 405);
    assert_eq!(stage.get("/", &[]).await.1, "shared");
    let own = stage.client.post(format!("{admin}/purge?all=true")).header("origin", &admin);
    assert_eq!(own.send().await.unwrap().text().await.unwrap(), r#"{"purged":1}"#);
}

#[tokio::test]
async fn a_token_is_needed_off_loopback_and_then_guards_all_but_health() {
    // The address is refused before anything is bound to it.
    let exposed = Config::parse("listen = '127.0.0.1:0'\nadmin = '192.0.2.1:7380'").unwrap();
    assert_has(&Server::start(exposed).await.err().unwrap().to_string(), &["--admin-token-file"]);

    let (file, token) = (tempfile::NamedTempFile::new().unwrap(), "a-token-of-some-length");
    std::fs::write(&file, format!("\u{feff}{token}\r\n")).unwrap();
    let path = file.path().to_str().unwrap();
    let stage = Stage::start(&format!("admin_token_file = '{path}'")).await;
    let get = |route| stage.client.get(format!("http://{}/{route}", stage.server.admin.unwrap()));
    let cases = [
        (get("metrics"), 401),
        (get("").bearer_auth("a-token-of-some-lengtH"), 401),
        (get("metrics").bearer_auth(token), 200),
        (get("").basic_auth("anyone", Some(token)).header("host", "cache.test"), 200),
        (get("live"), 200),
        (get("ready"), 200),
    ];
    for (request, status) in cases {
        assert_eq!(request.send().await.unwrap().status(), status);
    }
    assert_has(&rowfresh(&stage.server, &["purge", "--all"]).await.unwrap_err(), &["--admin-token-file"]);
    rowfresh(&stage.server, &["purge", "--all", "--admin-token-file", path]).await.unwrap();
}

#[tokio::test]
async fn no_admin_route_shows_a_cookie_a_personal_page_or_a_visitors_label() {
    let rig = Rig::start("").await;
    let ann = [("cookie", "sid=opensesame")];
    rig.get_with("/mine/77", &ann).await;
    rig.get_with("/mine/78", &ann).await;
    rig.write("UPDATE item SET name = 'opensesame' WHERE id = 77").await;
    for _ in 0..10 {
        rig.get_with("/reset/opensesame", &[("cookie", "x=opensesame")]).await;
    }
    for route in ["/overview", "/metrics", "/explain?url=/mine/78"] {
        let text = rig.admin(route).await;
        assert!(!["opensesame", "/mine/77", "item 78"].iter().any(|secret| text.contains(secret)), "{text}");
    }
    let counted = [
        "rowfresh_responses_total{route=\"/mine/{id:int}\",detail=\"stored\"} 2.0\n",
        "rowfresh_responses_total{route=\"(unmapped)\",detail=\"cookie\"} 10.0\n",
        "rowfresh_binlog_current 1.0\n",
        "rowfresh_pages 1.0\n",
    ];
    assert_has(&rig.admin("/metrics").await, &counted);
}

#[tokio::test]
async fn the_dashboard_shows_what_happened_and_its_rule_stops_the_needless_drops() {
    let stock = "[[depend]]\ntable = 'item'\ncolumns = ['stock']\nrows = 'id = {id}'\n";
    let mut rig = Rig::start(&format!("audit_interval = '1ms'\n{stock}")).await;
    rig.stored("/verified/3").await;
    *rig.app.footer.lock() = "deployed".into();
    until(async || rig.get("/verified/3").await.0.ends_with("deployed")).await;
    rig.stored("/item/1").await;
    rig.write("UPDATE item SET stock = 1 WHERE id = 1").await;
    rig.stored("/item/1").await;
    rig.write("CREATE TABLE `<img src=x>` (n INT); INSERT INTO `<img src=x>` VALUES (1)").await;

    let page = browse(&format!("http://{}/#/item/1", rig.server.admin.unwrap())).await;
    let rule = "[[ignore]]\ntable = \"item\"\ncolumns = [\"stock\"]\n";
    let shown = ["binlog current", "Hit ratio", "<code>/item/{id:int}</code>", "<code>item.stock</code>", rule];
    assert_has(&page, &shown);
    assert_has(&page, &["Offload", "page views cost the origin nothing", "First views cannot be helped"]);
    assert_has(&page, &["/verified/{id:int} → /item/{id:int}", "dropped the route's pages", "watches    item (name)"]);
    assert!(!page.contains("<img"), "{page}");

    let config = Config { ignore: Config::parse(rule).unwrap().ignore, ..rig.config.clone() };
    rig.server.reload(config).await.unwrap();
    rig.stored("/item/1").await;
    rig.write("UPDATE item SET stock = 2 WHERE id = 1").await;
    assert_eq!(rig.get("/item/1").await.1, "shared");
}

#[tokio::test]
async fn rules_are_suggested_key_by_key_and_never_for_a_key_that_has_changed_a_page() {
    let mut rig = Rig::start("").await;
    rig.write(
        "CREATE TABLE setting (id INT PRIMARY KEY, name VARCHAR(99) UNIQUE, value INT);
         INSERT INTO setting VALUES (1, 'cron', 0), (2, 'title', 0), (3, 'k9f3x0q7w1e5r8t2y6u4', 0)",
    )
    .await;
    let (file, mut mapping) = (rig.config.mapping.clone().unwrap(), crate::rig::mapping());
    mapping["tables"]["setting"] = serde_json::json!(["id", "name", "value"]);
    mapping["routes"][0]["depends"] = serde_json::json!([{"table": "setting"}]);
    std::fs::write(file, mapping.to_string()).unwrap();
    rig.server.reload(rig.config.clone()).await.unwrap();
    let writes = [
        ("UPDATE setting SET value = value + 1 WHERE id = 2", ""),
        ("UPDATE setting SET value = value + 1 WHERE id = 2", "renamed"),
        ("UPDATE setting SET value = value + 1 WHERE id = 2", "renamed"),
        ("UPDATE setting SET value = value + 1 WHERE id = 3", "renamed"),
        ("UPDATE setting SET value = value + 1 WHERE id = 1", "renamed"),
    ];
    for (write, footer) in writes {
        rig.stored("/item/1").await;
        *rig.app.footer.lock() = footer.into();
        rig.write(write).await;
    }
    rig.stored("/item/1").await;
    let overview: serde_json::Value = serde_json::from_str(&rig.admin("/overview").await).unwrap();
    let rules = Vec::from_iter(
        overview["suspects"].as_array().unwrap().iter().map(|suspect| suspect["rule"].as_str().unwrap()),
    );
    assert_eq!(rules, ["[[ignore]]\ntable = \"setting\"\ncolumns = [\"value\"]\nrows = \"name = 'cron'\"\n"]);
    assert!(!overview.to_string().contains("k9f3"), "a key that may be a session's id is shown");
    assert_has(&rig.admin("/explain?url=/item/1").await, &["update setting (value) where name = cron"]);
}
