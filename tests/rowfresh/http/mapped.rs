//! HTTP on mapped routes.

use crate::rig::{Rig, seen, until};

#[tokio::test]
async fn a_head_or_a_range_is_never_stored_as_the_page() {
    let rig = Rig::start("").await;
    assert_eq!(seen(rig.request("HEAD", "/item/1", &[])).await, ("", "head"));
    assert_eq!(rig.get_with("/item/1", &[("range", "bytes=0-1")]).await.1, "range");
    assert_eq!(rig.get("/item/1").await, ("item 1", "stored"));
    assert_eq!(seen(rig.request("HEAD", "/item/1", &[])).await, ("", "shared"));
}

#[tokio::test]
async fn a_hit_keeps_repeated_headers_and_answers_a_matching_etag() {
    let rig = Rig::start("").await;
    rig.app.answer_with(&[("link", "<a>"), ("link", "<b>"), ("etag", "\"1\"")]);
    rig.get("/item/1").await;
    let hit = rig.request("GET", "/item/1", &[("if-none-match", "\"1\"")]).send().await.unwrap();
    assert_eq!(hit.status(), 304);
    assert_eq!(hit.headers()["cache-status"], "rowfresh; hit; detail=shared");
    assert_eq!(hit.headers().get_all("link").iter().collect::<Vec<_>>(), ["<a>", "<b>"]);
}

#[tokio::test]
async fn the_store_keeps_within_its_size_and_a_large_page_streams_through() {
    let rig = Rig::start("size = '100KB'\nmax_page_size = '20KB'").await;
    *rig.app.footer.lock() = "x".repeat(10_000);
    for id in 1..=30 {
        assert_eq!(rig.get(&format!("/item/{id}")).await.1, "stored");
    }
    let store = &rig.status().await["store"];
    assert!((80_000..=100_000).contains(&store["bytes"].as_u64().unwrap()), "{store}");
    assert_eq!(store["pages"].as_u64().unwrap() + store["evicted"].as_u64().unwrap(), 30);
    *rig.app.footer.lock() = "x".repeat(3_000_000);
    let large = rig.get("/item/31").await;
    assert_eq!((large.0.len(), &*large.1), (3_000_007, "too-large"));
}

#[tokio::test]
async fn a_page_dropped_by_a_write_stands_in_for_an_error_only_if_the_operator_opts_in() {
    for (settings, expected) in [("", ("", "status")), ("serve_dropped_on_error = '5m'", ("item 1", "stale-if-error"))]
    {
        let rig = Rig::start(settings).await;
        rig.stored("/item/1").await;
        rig.stored("/item/2").await;
        rig.write("UPDATE item SET name = 'new' WHERE id < 3").await;
        rig.app.fail().await;
        assert_eq!(rig.get("/item/1").await, expected);
        assert_eq!(rig.get_with("/item/1", &[("cookie", "unknown=1")]).await.0, "");
        rig.client.post(format!("http://{}/purge?url=/item/2", rig.server.admin.unwrap())).send().await.unwrap();
        assert_eq!(rig.get("/item/2").await, ("", "status"));
    }
}

#[tokio::test]
async fn the_binlog_leaves_unmapped_pages_alone_and_no_lifetime_is_guessed_for_them() {
    let rig = Rig::start("").await;
    rig.app.answer_with(&[("last-modified", "Wed, 01 Jan 2020 00:00:00 GMT")]);
    assert_eq!(rig.get("/feed/1").await.1, "unmapped");
    rig.app.answer_with(&[("cache-control", "max-age=600")]);
    rig.stored("/other/1").await;
    rig.stored("/item/1").await;
    rig.write("CREATE TABLE new (n INT); INSERT INTO new VALUES (1)").await;
    until(async || rig.get("/item/1").await.1 != "shared").await;
    assert_eq!(rig.get("/other/1").await.1, "shared");
}

#[tokio::test]
async fn the_server_starts_although_its_health_page_reads_through_the_tap() {
    let rig = Rig::start(&format!("tap = '127.0.0.1:{}'\nhealth.path = '/item/1'", testkit::free_port())).await;
    assert_eq!(rig.admin("/ready").await, "ready\n");
    assert_eq!(rig.get("/item/2").await, ("item 2", "stored"));
}
