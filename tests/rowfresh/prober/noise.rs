use std::time::{SystemTime, UNIX_EPOCH};

use axum::response::IntoResponse;
use mapping::{Anonymous, masked};

use super::{Asked, Db, Staging, drops, route, run, urls_of, why};

#[tokio::test(flavor = "multi_thread")]
async fn noise_is_masked_but_a_page_with_a_token_is_not_shared() {
    let urls = "/noisy\n/form\n/link\n/policy\n/cookie\n/random\n/private";
    let staging =
        Staging::new(urls, "CREATE TABLE item (price DECIMAL(5, 2), idle INT); INSERT INTO item VALUES (1.5, 0)");
    let page = async |db: Db, target: String| {
        let price = db.rows("SELECT * FROM item").await.concat().first().cloned().unwrap_or_default();
        let (id, took) = (format!("{:032x}", rand::random::<u128>()), rand::random::<u32>());
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
        let clock = format!("{:02}:{:02}:{:02}", now / 3600 % 24, now / 60 % 60, now % 60);
        let (header, body) = match &*target {
            "/noisy" => {
                (("x-trace", id.clone()), format!("<td>0.{took} ms<td>{price}<p>At {clock}, or {now}<!-- {id} -->"))
            }
            "/form" => (("x-a", "b".into()), format!("<input type=hidden name=check value=\"{id}\">")),
            "/link" => (("x-a", "b".into()), format!("<a href=\"/go?t={id}\">")),
            "/policy" => (("content-security-policy", format!("script-src 'nonce-{id}'")), price),
            "/cookie" => (("set-cookie", format!("visitor={id}")), price),
            "/random" => (("x-a", "b".into()), format!("<p>Lucky number {}", 1_000_000_000 + took % 500_000_000)),
            _ => (("cache-control", "private".into()), price),
        };
        ([header], body).into_response()
    };
    let (origin, _) = staging.serve(page).await;
    let mapping = staging.map(&origin, &[]).await;

    assert!(drops(&mapping, "/noisy", "item price") && !drops(&mapping, "/noisy", "item idle"));
    let later =
        masked(b"<td>0.77 ms<td>9.99<p>At 23:59:01, or 1800000000<!-- abc -->", &route(&mapping, "/noisy").masks);
    let later = String::from_utf8_lossy(&later);
    assert!(
        later.contains("9.99") && !["0.77", "23:59", "180", "abc"].iter().any(|noise| later.contains(noise)),
        "{later}"
    );
    for (target, why) in
        [("/form", "token"), ("/link", "token"), ("/policy", "token"), ("/cookie", "cookie"), ("/random", "differs")]
    {
        let route = route(&mapping, target);
        assert!(route.anonymous == Anonymous::Never && route.why.as_ref().unwrap().contains(why), "{route:?}");
    }
    assert!(route(&mapping, "/private").why.as_ref().unwrap().contains("--share-verified"));
    let mapping = staging.map(&origin, &["--share-verified"]).await;
    assert_eq!(
        ["/private", "/form"].map(|target| route(&mapping, target).anonymous),
        [Anonymous::Verified, Anonymous::Never]
    );
}

const ITEMS: &str = "CREATE TABLE item (id INT PRIMARY KEY, title TEXT, views INT, idle INT);
    INSERT INTO item VALUES (1, 'Apple', 100, 0), (2, 'Pear', 200, 0), (3, 'Plum', 300, 0), (4, 'Fig', 400, 0),
    (5, 'Lime', 500, 0), (6, 'Date', 600, 0), (7, 'Kiwi', 700, 0), (8, 'Yuzu', 800, 0)";

async fn titled(db: Db, asked: Asked) -> axum::response::Response {
    let (name, id) = asked.page();
    if ["count", "counted", "shown"].contains(&name) {
        db.rows(&format!("UPDATE item SET views = views + 1 WHERE id = {id}")).await;
    }
    let row = db.rows(&format!("SELECT * FROM item WHERE id = {id}")).await.concat();
    let [_, title, views, _] = &row[..] else { return axum::http::StatusCode::NOT_FOUND.into_response() };
    let (random, now) =
        (rand::random::<u64>() | 1 << 63, SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs());
    let (header, more) = match name {
        "count" => return "ok".into_response(),
        "shown" => (("x-a", "b".into()), format!("Seen {views} times")),
        "timed" => (
            ("x-a", "b".into()),
            format!(r#"<form name="f-{random:x}"><script>a = {{"ms":{}}}</script>"#, random % 999_983),
        ),
        "nonce" => (
            ("content-security-policy", format!("script-src 'nonce-{random:x}'")),
            format!("<script nonce={random:x}></script>"),
        ),
        "ticking" => (("x-a", "b".into()), format!("Open from 9:00:00. It is 10:{:02}:{:02}", now / 60 % 60, now % 60)),
        "fixed" => (("x-a", "b".into()), "Open from 9:00:00".into()),
        "expiring" => (("cache-control", "max-age=0".into()), String::new()),
        "shuffled" => (("x-a", "b".into()), db.text("SELECT title FROM item ORDER BY RAND()").await),
        _ => (("x-a", "b".into()), String::new()),
    };
    ([header], format!("<h1>{title}</h1><p>{more}</p>")).into_response()
}

#[tokio::test(flavor = "multi_thread")]
async fn what_differs_for_one_visitor_is_masked_and_only_a_running_clock_shortens_a_pages_life() {
    let staging = Staging::new(&urls_of("timed nonce ticking fixed"), ITEMS);
    let mapping = staging.map(&staging.serve_requests(titled).await.0, &[]).await;
    for (target, lifetime) in [("/timed/3", None), ("/nonce/3", None), ("/ticking/3", Some(20)), ("/fixed/3", None)] {
        assert_eq!((why(&mapping, target), route(&mapping, target).lifetime), ("", lifetime), "{target}");
        assert!(drops(&mapping, target, "item title id=3") && !drops(&mapping, target, "item idle id=3"), "{target}");
    }
    assert!(route(&mapping, "/nonce/3").masks.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_counter_is_not_stored_but_a_page_that_also_counts_is() {
    let staging = Staging::new(&urls_of("count counted shown expiring"), ITEMS);
    let mapping = staging.map(&staging.serve_requests(titled).await.0, &[]).await;
    let kinds = ["/count/3", "/counted/3", "/shown/3"].map(|target| route(&mapping, target).anonymous);
    assert_eq!(kinds, [Anonymous::Never, Anonymous::Shared, Anonymous::Never]);
    assert!(why(&mapping, "/count/3").contains("writes to item and shows nothing"));
    assert!(why(&mapping, "/shown/3").contains("Seen` came `"), "{}", why(&mapping, "/shown/3"));
    assert!(why(&mapping, "/expiring/3").contains("max-age=0; --share-verified"));
    assert!(mapping.notes.concat().contains("each view: to item by /counted/{n:int}."), "{:?}", mapping.notes);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_in_random_order_is_shared_only_on_the_owners_word_and_depends_on_all_that_it_reads() {
    let staging = Staging::new(&urls_of("shuffled"), ITEMS);
    let (origin, _) = staging.serve_requests(titled).await;
    let said = run(staging.probing("map", &origin), false).await;
    assert!(said.contains("/shuffled/{n:int}  -") && said.contains("give --share-random"), "{said}");

    let mapping = staging.map(&origin, &["--share-random", "/shuffled/1"]).await;
    let shuffled = route(&mapping, "/shuffled/3");
    assert!(shuffled.random && shuffled.anonymous == Anonymous::Shared && shuffled.unused.is_empty());
    assert!(drops(&mapping, "/shuffled/3", "item title id=8") && drops(&mapping, "/shuffled/3", "item idle id=3"));
}
