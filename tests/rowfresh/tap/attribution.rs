use mysql_async::Conn;
use serde_json::json;

use super::{NO_CHECKS, Site, rename};

const FIRST: &str = "SELECT name, views FROM item WHERE id = 1";

#[tokio::test]
async fn a_page_watches_the_rows_that_it_read_and_the_columns_that_it_uses() {
    let site = Site::start("tap_rows", NO_CHECKS, &[]).await;
    for page in
        [FIRST, "SELECT name, views FROM item WHERE id = ?", "USE mysql|SELECT name FROM tap_rows.item WHERE id = 1"]
    {
        assert!(site.survives(page, &rename(2)).await, "{page}");
        assert!(site.survives(page, "UPDATE item SET views = views + 1 WHERE id = 1").await, "{page}");
        assert!(!site.survives(page, &rename(1)).await, "{page}");
    }
    assert_eq!(site.get(FIRST).await.0, "n1+++");
}

#[tokio::test]
async fn a_whole_number_that_is_bound_as_a_double_keeps_its_row_filter() {
    let site = Site::start("tap_double", NO_CHECKS, &[]).await;
    let page = "SELECT name FROM item WHERE id = ? /* DOUBLE */";
    assert!(site.survives(page, &rename(2)).await);
    assert!(!site.survives(page, &rename(1)).await);
}

#[tokio::test]
async fn a_page_watches_the_rows_behind_an_or_that_follows_binary() {
    let site = Site::start("tap_binary", NO_CHECKS, &[]).await;
    let page = "SELECT name FROM item WHERE id = 1 AND BINARY name = 'n1' OR price = 2";
    assert!(site.survives(page, &rename(3)).await);
    assert!(!site.survives(page, &rename(2)).await);
}

#[tokio::test]
async fn a_page_watches_the_range_or_the_pattern_that_it_read() {
    let site = Site::start("tap_ranges", NO_CHECKS, &[]).await;
    for condition in ["id BETWEEN 50 AND 59", "name LIKE BINARY 'n5%' AND price < 100"] {
        let page = format!("SELECT name FROM item WHERE {condition}");
        assert!(site.survives(&page, &rename(60)).await, "{page}");
        assert!(!site.survives(&page, &rename(55)).await, "{page}");
    }
}

#[tokio::test]
async fn text_beyond_ascii_narrows_once_the_connection_has_named_utf8() {
    let site = Site::start("tap_unicode", NO_CHECKS, &[]).await;
    site.write("UPDATE item SET name = 'ёлка' WHERE id = 1").await;
    for (names, narrows) in [("SET NAMES utf8mb4|", true), ("", false)] {
        let page = format!("{names}SELECT price FROM item WHERE name = 'ЁЛКА'");
        assert_eq!(site.survives(&page, &rename(2)).await, narrows);
        assert!(!site.survives(&page, "UPDATE item SET price = price + 1 WHERE id = 1").await);
    }
}

#[tokio::test]
async fn what_the_tap_cannot_see_keeps_the_mappings_watch() {
    let cached = json!({"table": "item", "columns": ["name"], "rows": "id = 5", "via": "cache"});
    let site = Site::start("tap_unseen", NO_CHECKS, &[cached, json!({"table": "shop"})]).await;
    assert!(site.survives(FIRST, &rename(4)).await);
    assert!(!site.survives(FIRST, &rename(5)).await);
    assert!(!site.survives(FIRST, "UPDATE shop SET name = 'other'").await);
}

#[tokio::test]
async fn a_fill_that_cannot_be_followed_falls_back_to_the_mapping_and_says_why() {
    let site = Site::start("tap_blind", NO_CHECKS, &[]).await;
    site.store(FIRST).await;
    let past_the_tap = Conn::new(site.direct.clone()).await.unwrap();
    *site.app.pooled.lock() = Some(past_the_tap);
    site.get(&format!("{FIRST} /* unseen */")).await;
    assert_eq!(site.status().await["tap"]["fallbacks"]["tap-no-reads"], 1);
    let hidden = format!("CREATE TEMPORARY TABLE scratch (id INT)|{FIRST}");
    assert!(!site.survives(&hidden, &rename(2)).await);
}

#[tokio::test]
async fn overlapping_fills_share_their_reads_unless_a_traceparent_tells_them_apart() {
    let site = Site::start("tap_overlap", NO_CHECKS, &[]).await;
    for (tag, apart) in [("", false), (" TRACE", true)] {
        site.store("SELECT name FROM item WHERE id = 9").await;
        let (slow, quick) = (format!("{FIRST}{tag}"), format!("SELECT name FROM item WHERE id = 2{tag}"));
        site.during_fill(&slow, site.get(&quick)).await;
        assert_eq!(site.survives(&slow, &rename(2)).await, apart);
        assert!(!site.survives(&slow, &rename(1)).await);
        assert!(!site.survives("SELECT name FROM item WHERE id = 9", &rename(9)).await);
    }
}

#[tokio::test]
async fn a_table_that_its_route_never_read_is_watched_if_the_read_was_the_pages_own() {
    let site = Site::start("tap_unmapped", NO_CHECKS, &[]).await;
    assert!(!site.survives(&format!("{FIRST}|SELECT name FROM shop"), "UPDATE shop SET name = 'other'").await);
}

#[tokio::test]
async fn a_row_that_is_deleted_and_renewed_alike_drops_nothing() {
    let site = Site::start("tap_renewed", NO_CHECKS, &[]).await;
    let page = |id| format!("SELECT name FROM item WHERE id = {id}");
    let renew = |id, name| format!("DELETE FROM item WHERE id = {id}; INSERT INTO item VALUES ({id}, {name}, 0, 0)");
    assert!(site.survives(&page(77), &renew(77, "'n77'")).await);
    assert!(!site.survives(&page(78), &renew(78, "'n78'")).await);
    for (name, is_alike) in [("REPEAT('a', 1500)", false), ("REPEAT('a', 1500)", true), ("REPEAT('b', 1500)", false)] {
        assert_eq!(site.survives(&page(77), &renew(77, name)).await, is_alike, "{name}");
    }
    assert!(!site.survives(&page(77), "DELETE FROM item WHERE id = 77").await);
}

#[tokio::test]
async fn a_fill_knows_its_own_connection_by_the_row_that_its_url_names() {
    let site = Site::start_on(&crate::rig::DATABASE, "tap_named", NO_CHECKS, &[], true).await;
    let other = |tag| format!("SELECT name FROM item WHERE id = 2 /* {tag} */");
    // The second page does not ask for the row that it should, and so cannot tell.
    for (id, apart) in [(1, true), (3, false)] {
        site.store(&other(9)).await;
        let slow = format!("{FIRST}|SELECT name FROM item WHERE id = 4 for item {id}");
        site.during_fill(&slow, async { drop(site.get(&other(id)).await) }).await;
        assert_eq!(site.survives(&slow, &rename(2)).await, apart);
        assert!(!site.survives(&slow, &rename(4)).await);
    }
}

#[tokio::test]
async fn a_watch_on_existing_rows_passes_over_a_row_that_came_after_its_page() {
    let existing = json!({"table": "item", "columns": ["views"], "existing": true, "via": "cache"});
    let site = Site::start("tap_existing", NO_CHECKS, &[existing]).await;
    let count = |id| format!("UPDATE item SET views = views + 1 WHERE id = {id}");
    assert!(site.survives(FIRST, "INSERT INTO item VALUES (20000, 'new', 0, 0)").await);
    assert!(site.survives(FIRST, &format!("{0}; {0}", count(20000))).await);
    assert!(!site.survives(FIRST, &count(5)).await);
    assert!(!site.survives(FIRST, &count(20000)).await);
}

#[tokio::test]
async fn a_page_whose_statements_the_prober_never_saw_is_not_pruned() {
    let mut site = Site::start("unfamiliar", NO_CHECKS, &[]).await;
    remap(&mut site, |file| file.routes[0].reads = [kind(&["name", "views"])].into()).await;

    let viewed = "UPDATE item SET views = views + 1 WHERE id = 1";
    assert!(site.survives("SELECT name, views FROM item WHERE id = 1", viewed).await);
    for _ in 0..3 {
        assert!(!site.survives("SELECT views, price FROM item WHERE id = 1", viewed).await);
    }
    assert_eq!(site.status().await["outdated_routes"], serde_json::json!(["/?sql={sql}"]));
}

/// Gives a site's mapping a change, and reloads it.
async fn remap(site: &mut Site, change: impl FnOnce(&mut mapping::Mapping)) {
    let mut file = mapping::Mapping::parse(&std::fs::read(&site._mapping).unwrap()).unwrap();
    change(&mut file);
    std::fs::write(&site._mapping, file.to_json()).unwrap();
    site.server.reload(rowfresh::config::Config::parse(&site.config).unwrap()).await.unwrap();
}

/// The kind of a read of `item` by its id.
fn kind(shown: &[&str]) -> u32 {
    let (shown, steering) = (shown.iter().map(|name| (*name).into()).collect(), ["id".into()].into());
    mapping::sql::Read { table: "item".into(), shown, steering, rows: Default::default() }.kind()
}

#[tokio::test]
async fn a_fetch_is_pruned_only_at_the_end_of_its_trail_and_if_no_later_one_uses_the_column() {
    let mut site = Site::start_on(&crate::rig::DATABASE, "tap_trail", NO_CHECKS, &[], true).await;
    let (list, fetch) = ("SELECT name FROM shop", |id| format!("SELECT price, name FROM item WHERE id IN ({id})"));
    let (mut trail, read) = (mapping::Trail::default(), |rows: &str| {
        let (shown, steering) = Default::default();
        [mapping::sql::Read { table: "item".into(), shown, steering, rows: rows.parse().unwrap_or_default() }]
    });
    assert_eq!(trail.follow(list.as_bytes(), &read("")), None);
    let trail = trail.follow(fetch("8, 9").as_bytes(), &read("id IN (8, 9)")).unwrap();
    let unused = serde_json::from_value(json!([{"table": "item", "columns": ["name"]}])).unwrap();
    remap(&mut site, |file| file.routes[0].unused_on = [(trail, unused)].into()).await;

    let page = format!("{}|{list}|{}", fetch("1"), fetch("2"));
    assert!(site.survives(&page, &rename(2)).await);
    assert!(!site.survives(&page, &rename(1)).await);
    assert!(!site.survives(&page, "UPDATE item SET price = 0 WHERE id = 2").await);
    for other in [format!("{page}|{}", fetch("3")), page.replace("FROM shop", "FROM shop LIMIT 1")] {
        assert!(!site.survives(&other, &rename(2)).await, "{other}");
    }
}

#[tokio::test]
async fn a_table_that_only_some_pages_read_is_watched_only_by_those() {
    let mut site = Site::start("tap_conditional", NO_CHECKS, &[json!({"table": "shop"})]).await;
    remap(&mut site, |file| file.routes[0].conditional = ["shop".into()].into()).await;
    let write = "UPDATE shop SET name = CONCAT(name, '+')";
    assert!(site.survives(FIRST, write).await);
    assert!(!site.survives(&format!("{FIRST}|SELECT name FROM shop"), write).await);
}

#[tokio::test]
async fn a_page_that_was_not_probed_watches_the_unread_tables_that_some_route_depends_on() {
    let mut site = Site::start("tap_unprobed", NO_CHECKS, &[]).await;
    let write = "UPDATE shop SET name = CONCAT(name, '+')";
    remap(&mut site, |file| file.hosts.push("probed.test".into())).await;
    assert!(site.survives(FIRST, write).await);
    assert!(!site.survives(FIRST, "UPDATE item SET views = views + 1 WHERE id = 1").await);
    remap(&mut site, |file| file.routes[1].depends.push(serde_json::from_value(json!({"table": "shop"})).unwrap()))
        .await;
    assert!(!site.survives(FIRST, write).await);
}

#[tokio::test]
async fn on_a_pool_a_fill_keeps_to_its_footprint_until_three_are_seen_to_change_connections() {
    let mut site = Site::start("tap_pool", NO_CHECKS, &[]).await;
    let footprint = mapping::Footprint {
        opener: Some(mapping::Footprint::outline(b"SELECT 'alive'")),
        reads: [kind(&["name"]), kind(&["price"])].into(),
    };
    remap(&mut site, |file| file.routes.iter_mut().for_each(|route| route.footprint = Some(footprint.clone()))).await;
    let (name, price) = (|id| super::read(id, "page"), |id| format!("SELECT price FROM item WHERE id = {id}"));
    // The connection ends another request first, and a second one is busy beside it.
    let page = |id| format!("{}|SELECT 'alive'|{}|{} for item {id}", name(3), name(id), price(4));
    let beside = async |sql: String| {
        use mysql_async::prelude::Queryable;
        Conn::new(site.tapped.clone()).await.unwrap().query_drop(sql).await.unwrap();
    };
    site.during_fill(&page(1), beside(name(2))).await;
    assert!(site.survives(&page(1), &rename(2)).await && site.survives(&page(1), &rename(3)).await);
    assert!(!site.survives(&page(1), "UPDATE item SET price = 0 WHERE id = 4").await);

    site.store(&page(1)).await;
    for id in 10..13 {
        assert_eq!(site.get(&page(1)).await.1, "shared");
        let straying = format!("SELECT 'alive'|{} for item {id}", name(id));
        site.during_fill(&straying, beside(price(6))).await;
    }
    assert_ne!(site.get(&page(1)).await.1, "shared");
    site.during_fill(&page(7), beside(name(2))).await;
    assert!(!site.survives(&page(7), &rename(2)).await);
}

#[tokio::test]
async fn a_personal_page_is_pruned_only_if_it_reads_as_the_probers_member_did() {
    let mut site = Site::start("tap_personal", NO_CHECKS, &[]).await;
    remap(&mut site, |file| {
        file.session_cookies.insert("sid".into());
        let route = &mut file.routes[0];
        (route.session, route.session_reads) = (mapping::Session::Personal, [kind(&["name", "views"])].into());
        route.session_unused = std::mem::take(&mut route.unused);
    })
    .await;
    for (page, is_pruned) in [(FIRST.to_owned(), true), (format!("{FIRST}|SELECT price FROM item WHERE id = 2"), false)]
    {
        let is_hit =
            async || crate::rig::seen(site.client.get(site.url(&page)).header("cookie", "sid=1")).await.1 == "personal";
        crate::rig::until(is_hit).await;
        site.write("UPDATE item SET views = views + 1 WHERE id = 1").await;
        assert_eq!(is_hit().await, is_pruned, "{page}");
    }
    // Nothing is known of another host's pages.
    remap(&mut site, |file| file.hosts.push("probed.test".into())).await;
    let is_hit =
        async || crate::rig::seen(site.client.get(site.url(FIRST)).header("cookie", "sid=1")).await.1 == "personal";
    crate::rig::until(is_hit).await;
    site.write("UPDATE item SET views = views + 1 WHERE id = 1").await;
    assert!(!is_hit().await);
}
