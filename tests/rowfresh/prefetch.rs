//! Eviction, prefetch and `warm` in the live server.

use std::time::Duration;

use rowfresh::{
    eviction::{PageInfo, RouteId, page_key},
    simulate::replay::{Capacity, Request, replay},
};
use serde_json::json;

use crate::rig::Rig;

async fn until_fetched(rig: &Rig) {
    let fetched = async {
        while rig.status().await["prefetch"]["fetched"] == 0 || rig.status().await["store"]["pages"] == 0 {
            tokio::task::yield_now().await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), fetched).await.unwrap();
}

/// A pattern file whose rules lead from `/item/1` to each of these.
fn rules_from_item_1(targets: &[&str]) -> tempfile::NamedTempFile {
    let rule =
        |to| json!({"from": "/item/1", "to": to, "count": 9, "confidence": 0.9, "rate": 1, "period": 2, "cycle": 8});
    let rules = Vec::from_iter(targets.iter().map(rule));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, json!({"version": 1, "routes": [], "transitions": [], "rules": rules}).to_string()).unwrap();
    file
}

#[tokio::test]
async fn a_popular_page_is_rendered_again_after_a_write() {
    let rig = Rig::start("[prefetch]\nafter_write = true").await;
    for _ in 0..3 {
        rig.stored("/item/1").await;
    }
    rig.write("UPDATE item SET name = 'new' WHERE id = 1").await;
    until_fetched(&rig).await;
    assert_eq!(rig.get("/item/1").await, ("new", "shared"));
}

#[tokio::test]
async fn a_mined_rule_fetches_a_shared_page_without_the_visitors_cookie_and_never_a_personal_one() {
    let file = rules_from_item_1(&["/mine/2", "/unmapped", "/item/2"]);
    let rig = Rig::start(&format!("[eviction]\npatterns = {:?}\n[prefetch]\nrules = true", file.path())).await;
    rig.get("/item/1").await;
    until_fetched(&rig).await;
    assert_eq!(rig.status().await["prefetch"], json!({"fetched": 1, "used": 0, "wasted": 1}));
    assert_eq!(rig.get("/item/2").await, ("item 2", "shared"));

    rig.write("UPDATE item SET name = 'new' WHERE id = 2").await;
    assert_eq!(rig.get_with("/item/1", &[("cookie", "sid=secret")]).await, ("item 1", "shared"));
    let again = async { while rig.status().await["store"]["pages"] != 2 {} };
    tokio::time::timeout(Duration::from_secs(60), again).await.unwrap();
    assert_eq!(rig.status().await["prefetch"]["used"], 1);
    assert_eq!(rig.get("/item/2").await, ("new", "shared"));
}

#[tokio::test]
async fn a_rule_does_not_fetch_an_action_even_on_a_shared_route() {
    let file = rules_from_item_1(&["/item/delete", "/item/2"]);
    let mut rig = Rig::start(&format!("[eviction]\npatterns = {:?}\n[prefetch]\nrules = true", file.path())).await;
    let any_item = crate::rig::mapping().to_string().replace("/item/{id:int}", "/item/{id}");
    std::fs::write(rig.config.mapping.as_ref().unwrap(), any_item).unwrap();
    rig.server.reload(rig.config.clone()).await.unwrap();
    rig.get("/item/1").await;
    until_fetched(&rig).await;
    // The rules are followed in order, so the action's turn has passed.
    assert_eq!(rig.get("/item/2").await.1, "shared");
    assert_eq!(rig.get("/item/delete").await.1, "stored");
}

#[tokio::test]
async fn warm_follows_a_sitemaps_paths_on_the_cache_alone() {
    let rig = Rig::start("").await;
    let file = tempfile::NamedTempFile::new().unwrap();
    let urls = ["/item/1", "/item/2", "/other?a=1&amp;b=2"]
        .map(|path| format!("<url><loc>https://shop.invalid{path}</loc></url>"));
    std::fs::write(&file, format!("<urlset>{}</urlset>", urls.concat())).unwrap();
    let mut warm = tokio::process::Command::new(env!("CARGO_BIN_EXE_rowfresh"));
    warm.args(["warm", "--cache", &format!("http://{}", rig.server.address), "--sitemap"]).arg(file.path());
    let output = warm.output().await.unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "3 pages: 2 stored, 0 held already, 1 not stored\n");
    assert_eq!(rig.get("/item/2").await, ("item 2", "shared"));
}

#[tokio::test]
async fn the_server_and_the_simulator_agree_on_the_shops_customers() {
    let db = testkit::MariaDb::start();
    let database = db.create_database("shop");
    shop::install(&database, 10_000).await.unwrap();
    let shop = shop::Shop::start(&database).await.unwrap();
    let routes = ["/category/{id}", "/product?id={id}", "/item?id={id}", "/search?q={q}", "/"];
    let mapped = routes.map(|route| json!({"route": route, "anonymous": "shared", "session": "never", "depends": []}));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, json!({"version": 1, "session_cookies": [], "tables": {}, "routes": mapped}).to_string())
        .unwrap();
    #[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds with a C compiler alone")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let client = reqwest::Client::builder().no_proxy().build().unwrap();

    // The first run has room for everything, and learns what each page weighs in the store.
    let (mut sizes, mut log) = (std::collections::HashMap::new(), Vec::new());
    for capacity in [1 << 30, 400_000] {
        let settings = format!(
            "listen = '127.0.0.1:0'\nadmin = '127.0.0.1:0'\norigin = '{}'\ndatabase = '{database}'\nmapping = {:?}
             size = '{capacity}B'\nmax_lag = '60s'\naudit_interval = '0s'",
            shop.url(),
            file.path()
        );
        let server =
            rowfresh::server::Server::start(rowfresh::config::Config::parse(&settings).unwrap()).await.unwrap();
        let (mut hits, mut held) = (0, 0);
        for request in shop::customers::browse(100, 10_000, 4).take(3000) {
            let get = client.get(format!("http://{}{}", server.address, request.target));
            let seen = crate::rig::seen(get.header("user-agent", request.visitor)).await;
            hits += u64::from(seen.1 == "shared");
            if capacity < 1 << 30 {
                continue;
            }
            if seen.1 == "stored" {
                let status = client.get(format!("http://{}/status", server.admin.unwrap())).send().await.unwrap();
                let status: serde_json::Value = serde_json::from_str(&status.text().await.unwrap()).unwrap();
                let before = std::mem::replace(&mut held, status["store"]["bytes"].as_u64().unwrap());
                sizes.insert(request.target.clone(), held - before);
            }
            let route = routes.iter().position(|route| route.get(..4) == request.target.get(..4)).unwrap_or(5);
            let (key, size) = (page_key(&request.target), sizes.get(&request.target).copied());
            let page = PageInfo { key, route: RouteId(route as u32), size: size.unwrap_or(0), cost: Duration::ZERO };
            let (at, visitor) = (Duration::from_secs(request.at), request.visitor.into());
            log.push(Request { at, visitor, page, cacheable: size.is_some() });
        }
        let simulated = replay(&log, "default".parse().unwrap(), Capacity::Bytes(capacity), None);
        let (live, simulated) = (100.0 * hits as f64 / simulated.requests as f64, simulated.hit_percent());
        println!("in {capacity} bytes: {live:.1}% live, {simulated:.1}% simulated");
        assert!((live - simulated).abs() < 2.0);
    }
}
