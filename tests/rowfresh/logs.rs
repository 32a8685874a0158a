//! `warm`, `simulate` and `mine`, on the logs and sitemaps that users have.

use std::sync::Arc;

use axum::{
    Router,
    extract::Request,
    http::StatusCode,
    response::{IntoResponse, Redirect},
};
use parking_lot::Mutex;
use serde_json::{Value, json};

/// Runs `rowfresh` in a directory with these files. Gives its output and then its errors, as `Err` if it failed.
async fn rowfresh(arguments: &str, files: &[(&str, &str)]) -> Result<(String, String), String> {
    let directory = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, text)| std::fs::write(directory.path().join(name), text).unwrap());
    let mut command = tokio::process::Command::new(env!("CARGO_BIN_EXE_rowfresh"));
    let output = command.args(arguments.split(' ')).current_dir(&directory).output().await.unwrap();
    let [out, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    if output.status.success() { Ok((out, errors)) } else { Err(errors) }
}

/// A log in which another visitor asks for each target. `end` is each line's status and size.
fn log(targets: &str, end: &str) -> String {
    let line = |(target, n)| format!("192.0.2.{n} - - [01/Jan/2024:10:00:00 +0000] \"GET {target} HTTP/1.1\" {end}\n");
    targets.split(' ').zip(1..).map(line).collect()
}

/// Runs `warm` against a stand-in for the cache. Gives the targets that it was asked for, and `warm`'s errors.
async fn warm(flags: &str, files: &[(&str, &str)]) -> (Vec<String>, String) {
    let asked = Arc::new(Mutex::new(Vec::new()));
    let record = asked.clone();
    let answer = async move |request: Request| {
        record.lock().push(request.uri().to_string());
        match request.uri().path() {
            "/sitemap.xml" => Redirect::permanent("https://shop.invalid/index.xml").into_response(),
            "/index.xml" => "<sitemapindex><loc>gone.xml</loc><loc>pages.txt</loc></sitemapindex>".into_response(),
            "/gone.xml" => StatusCode::NOT_FOUND.into_response(),
            "/pages.txt" => "https://shop.invalid/a\nhttps://shop.invalid/logout\n".into_response(),
            _ => [("cache-status", "rowfresh; stored")].into_response(),
        }
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let arguments = format!("warm --cache http://{} --per-second 1000 {flags}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, Router::new().fallback(answer)).into_future());
    let errors = rowfresh(&arguments, files).await.map_or_else(|errors| errors, |(_, errors)| errors);
    (std::mem::take(&mut asked.lock()), errors)
}

/// What LRU makes of a log.
async fn simulate(capacity: &str, log: &str) -> Result<(Value, String), String> {
    let (out, errors) =
        rowfresh(&format!("simulate --log log --policy lru --json {capacity}"), &[("log", log)]).await?;
    Ok((serde_json::from_str(&out).unwrap(), errors))
}

#[tokio::test]
async fn warm_sends_no_action_from_a_log_and_counts_them() {
    let targets = "/item?id=1 /newsletter/unsubscribe?token=abc /comment/7/delete /?add-to-cart=12 /wp-cron.php?x=1";
    let (asked, errors) = warm("--log log", &[("log", &log(targets, "200 9"))]).await;
    assert_eq!(asked, ["/item?id=1"]);
    assert!(errors.contains("left out: 4 that look like actions") && !errors.contains("abc"), "{errors}");
}

#[tokio::test]
async fn warm_asks_for_a_logs_pages_once_each_as_their_visitors_did() {
    let targets = r"/caf\xC3\xA9 /a?utm_source=x /a?gclid=1 /?author=- http://shop.invalid/b";
    assert_eq!(warm("--log log", &[("log", &log(targets, "200 9"))]).await.0, ["/a", "/caf%C3%A9", "/b"]);
}

#[tokio::test]
async fn warm_does_not_ask_one_host_for_anothers_pages() {
    let files = [("log", &*format!("a.test {}b.test {}", log("/a", "200 9"), log("/b", "200 9")))];
    let (asked, errors) = warm("--log log", &files).await;
    assert!(asked.is_empty() && errors.contains("choose one with --site"), "{errors}");
    assert_eq!(warm("--log log --site b.test", &files).await.0, ["/b"]);
}

#[tokio::test]
async fn warm_with_a_mapping_asks_only_for_shared_pages() {
    let route = |route, anonymous| json!({"route": route, "anonymous": anonymous, "depends": []});
    let mapping =
        json!({"version": 1, "tables": {}, "routes": [route("/item/{id}", "shared"), route("/cart", "never")]});
    let files = [("urls", "/item/1\n/cart\n/item/1/entfernen"), ("mapping", &mapping.to_string())];
    assert_eq!(warm("--urls urls --mapping mapping", &files).await.0, ["/item/1"]);
}

#[tokio::test]
async fn warm_follows_a_sitemaps_redirect_on_the_cache_and_warns_of_a_missing_child() {
    let (asked, errors) = warm("--sitemap https://shop.invalid/sitemap.xml", &[]).await;
    assert_eq!(asked, ["/sitemap.xml", "/index.xml", "/gone.xml", "/pages.txt", "/a"]);
    assert!(errors.contains("/gone.xml: it is no file, and the site answers with status 404"), "{errors}");
}

#[tokio::test]
async fn mine_writes_no_rule_that_leads_to_an_action() {
    let round = ["/item/1", "/item/1/delete", "/item/2"].map(|target| log(&[target; 4].join(" "), "200 9")).concat();
    let (out, _) = rowfresh("mine --log log", &[("log", &round)]).await.unwrap();
    let (_, rules) = out.split_once("rule\n").unwrap();
    assert!(rules.contains("/item/1 -> /item/2") && !rules.contains("delete"), "{out}");
}

#[tokio::test]
async fn simulate_tells_pages_apart_as_the_server_does() {
    let campaigns = log("/a?utm_source=x /a?fbclid=1 /a?gclid=2 /a", "200 9");
    assert_eq!(simulate("--objects 9", &campaigns).await.unwrap().0["hits"], 3);
    let hosts = ["a.test:80", "b.test:80", "A.test:443"].map(|host| format!("{host} {}", log("/", "200 9"))).concat();
    assert_eq!(simulate("--objects 9", &hosts).await.unwrap().0["hits"], 1);
}

#[tokio::test]
async fn simulate_takes_no_two_redacted_urls_for_one_page() {
    let (outcome, errors) = simulate("--objects 9", &log("/a /?key=- /?key=-", "200 9")).await.unwrap();
    assert_eq!((&outcome["requests"], &outcome["hits"]), (&json!(3), &json!(0)));
    assert!(errors.contains("Skipped 2 URLs"), "{errors}");
}

#[tokio::test]
async fn simulate_in_bytes_needs_sizes_and_gives_a_missing_one_the_mean() {
    let without_sizes = log("/a /a", "200 -");
    assert!(simulate("--bytes 10", &without_sizes).await.unwrap_err().contains("no sizes"));
    assert_eq!(simulate("--objects 1", &without_sizes).await.unwrap().0["hits"], 1);
    let (outcome, errors) = simulate("--bytes 10", &(without_sizes + &log("/b", "200 500"))).await.unwrap();
    assert!(outcome["hits"] == 0 && errors.contains("2 requests of log have no size"), "{errors}");
}

#[tokio::test]
async fn every_command_says_when_a_log_has_requests_but_no_page() {
    let files = [("log", &*log("/", "301 9"))];
    let (_, warmed) = warm("--log log", &files).await;
    let simulated = rowfresh("simulate --log log --objects 1", &files).await.unwrap_err();
    for errors in [warmed, simulated, rowfresh("mine --log log", &files).await.unwrap_err()] {
        assert!(errors.contains("1 request was read, and none is a GET with 200"), "{errors}");
    }
}

#[tokio::test]
async fn belady_may_be_named_as_a_policy() {
    let files = [("log", &*log("/a /b /a", "200 9"))];
    let (out, _) = rowfresh("simulate --log log --objects 1 --policy belady --json", &files).await.unwrap();
    let outcome: Value = serde_json::from_str(&out).unwrap();
    assert_eq!((&outcome["policy"], &outcome["hits"]), (&json!("belady"), &json!(1)));
}
