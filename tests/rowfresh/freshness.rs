use std::{sync::atomic::Ordering::SeqCst, time::Duration};

use crate::rig::{Rig, seen};

#[tokio::test]
async fn an_update_drops_only_pages_that_watch_its_row_and_column() {
    let rig = Rig::start("").await;
    assert_eq!(rig.get("/item/1").await, ("item 1", "stored"));
    assert_eq!(rig.get("/item/2").await, ("item 2", "stored"));
    rig.write("UPDATE item SET stock = 5; INSERT INTO log VALUES ('x')").await;
    assert_eq!(rig.get("/item/1").await, ("item 1", "shared"));
    rig.write("UPDATE item SET name = 'new' WHERE id = 1").await;
    assert_eq!(rig.get("/item/1").await.0, "new");
    assert_eq!(rig.get("/item/2").await, ("item 2", "shared"));
    rig.write("DELETE FROM item WHERE id = 2").await;
    assert_eq!(rig.get("/item/2").await.0, "");
}

#[tokio::test]
async fn a_stored_404_goes_with_an_insert_and_is_never_given_to_a_session() {
    let rig = Rig::start("").await;
    rig.stored("/item/500").await;
    assert_eq!(rig.request("GET", "/item/500", &[]).send().await.unwrap().status(), 404);
    assert_eq!(rig.get_with("/item/500", &[("cookie", "sid=ann")]).await.1, "status");
    // The prober never saw which tables a missing page reads.
    rig.write("INSERT INTO log VALUES ('a redirect, perhaps')").await;
    assert_ne!(rig.get("/item/500").await.1, "shared");
    rig.stored("/item/500").await;
    rig.write("INSERT INTO item VALUES (500, 'at last', 0)").await;
    assert_eq!(rig.get("/item/500").await.0, "at last");
}

#[tokio::test]
async fn another_spelling_of_a_number_watches_the_same_row() {
    let rig = Rig::start("").await;
    assert_eq!(rig.get("/item/007").await, ("item 7", "stored"));
    rig.write("UPDATE item SET name = 'new' WHERE id = 7").await;
    assert_eq!(rig.get("/item/007").await.0, "new");
}

#[tokio::test]
async fn a_visitor_reads_their_own_write_at_once() {
    let rig = Rig::start("").await;
    for round in 0..50 {
        rig.get("/item/1").await;
        seen(rig.request("POST", "/item/1", &[]).body(round.to_string())).await;
        assert_eq!(rig.get("/item/1").await.0, round.to_string());
    }
}

#[tokio::test]
async fn a_fill_that_a_write_overtook_is_neither_stored_nor_given_to_a_later_request() {
    let rig = Rig::start("").await;
    let (read, release) = rig.app.hold();
    let slow = tokio::spawn(seen(rig.request("GET", "/item/1", &[])));
    read.await.unwrap();
    rig.write("UPDATE item SET name = 'new' WHERE id = 1").await;
    let later = tokio::spawn(seen(rig.request("GET", "/item/1", &[])));
    assert_eq!(rig.get("/item/2").await, ("item 2", "stored"));
    release.send(()).unwrap();
    assert_eq!(slow.await.unwrap(), ("item 1", "overtaken"));
    assert_eq!(later.await.unwrap().0, "new");
    assert_eq!(rig.get("/item/1").await.0, "new");
}

#[tokio::test]
async fn one_fill_serves_all_waiters_despite_unrelated_writes_and_its_visitor_leaving() {
    let rig = Rig::start("").await;
    let (read, release) = rig.app.hold();
    let first = tokio::spawn(seen(rig.request("GET", "/item/1", &[])));
    read.await.unwrap();
    first.abort();
    let waiters: Vec<_> = (0..8).map(|_| tokio::spawn(seen(rig.request("GET", "/item/1", &[])))).collect();
    rig.write("UPDATE item SET name = 'new' WHERE id = 2").await;
    release.send(()).unwrap();
    for waiter in waiters {
        assert_eq!(waiter.await.unwrap(), ("item 1", "shared"));
    }
    assert_eq!(rig.app.renders.load(SeqCst), 1);
}

#[tokio::test]
async fn tables_and_columns_that_the_prober_never_saw_are_dependencies() {
    let rig = Rig::start("").await;
    rig.write("CREATE TABLE extra (n INT); ALTER TABLE item ADD colour INT").await;
    for (write, why) in
        [("INSERT INTO extra VALUES (1)", "unknown-table"), ("UPDATE item SET colour = 1", "unknown-column")]
    {
        rig.stored("/item/1").await;
        rig.write(write).await;
        assert_ne!(rig.get("/item/1").await.1, "shared", "{write}");
        assert!(rig.status().await["binlog"]["widenings"][why].as_u64() > Some(0), "{why}");
    }
}

#[tokio::test]
async fn the_config_adds_and_ignores_dependencies() {
    let rig = Rig::start("[[depend]]\ntable = 'LOG'\n[[ignore]]\ntable = 'item'\ncolumns = ['Name']").await;
    rig.get("/item/1").await;
    rig.write("UPDATE item SET name = 'new'").await;
    assert_eq!(rig.get("/item/1").await, ("item 1", "shared"));
    rig.write("INSERT INTO log VALUES ('x')").await;
    assert_eq!(rig.get("/item/1").await.0, "new");
}

#[tokio::test]
async fn writes_are_ignored_only_while_their_row_stays_within_the_rules_filter() {
    let rig = Rig::start("[[ignore]]\ntable = 'item'\nwhere = 'stock = 0'").await;
    rig.get("/item/1").await;
    rig.write("UPDATE item SET name = 'unseen' WHERE id = 1").await;
    assert_eq!(rig.get("/item/1").await, ("item 1", "shared"));
    rig.write("UPDATE item SET name = 'seen', stock = 1 WHERE id = 1").await;
    assert_eq!(rig.get("/item/1").await.0, "seen");
}

#[tokio::test]
async fn a_route_has_its_own_backstop() {
    let rig = Rig::start("[[route]]\nroute = '/item/{id:int}'\nlifetime = '1ns'").await;
    for (path, second) in [("/item/1", "stored"), ("/verified/1", "shared")] {
        rig.get(path).await;
        assert_eq!(rig.get(path).await, ("item 1", second));
    }
}

#[tokio::test]
async fn the_auditor_heals_a_template_change_and_suspends_a_route_that_goes_stale_again() {
    let rig = Rig::start("audit_interval = '1ms'").await;
    for (footer, then) in [("!", "stored"), ("?", "suspended")] {
        rig.stored("/item/1").await;
        *rig.app.footer.lock() = footer.into();
        let healed = async {
            loop {
                let page = rig.get("/item/1").await;
                if page.0.ends_with(footer) {
                    break page.1;
                }
            }
        };
        let detail = tokio::time::timeout(Duration::from_secs(60), healed).await.unwrap();
        assert!(detail == then || detail == "overtaken", "{detail}");
    }
    assert_eq!(rig.get("/item/1").await.1, "suspended");
    assert_eq!(rig.status().await["audits"]["stale"], 2);
}

#[tokio::test]
async fn an_expired_page_leaves_the_store_by_itself() {
    let rig = Rig::start("stale_if_error = '0s'\n[[route]]\nroute = '/item/{id:int}'\nlifetime = '1ms'").await;
    assert_eq!(rig.get("/item/1").await.1, "stored");
    rig.stored("/verified/1").await;
    crate::rig::until(async || rig.status().await["store"]["pages"] == 1).await;
    assert!(rig.admin("/explain?url=/item/1").await.contains("ago, expired"));
    assert_eq!(rig.get("/verified/1").await.1, "shared");
}

#[tokio::test]
async fn a_rule_with_a_misspelt_column_is_refused() {
    let mut rig = Rig::start("").await;
    for rule in ["columns = ['stok']", "rows = 'stok = 1'"] {
        let depend = rowfresh::config::Config::parse(&format!("[[depend]]\ntable = 'item'\n{rule}")).unwrap().depend;
        let error = rig.server.reload(rowfresh::config::Config { depend, ..rig.config.clone() }).await.unwrap_err();
        assert!(
            error.to_string().contains("`item.stok`, which does not exist; the table has id, name, stock"),
            "{error}"
        );
    }
}

#[tokio::test]
async fn a_page_with_old_ages_outlasts_one_with_a_young_age() {
    let (mut rig, mut file) = (Rig::start("").await, crate::rig::mapping());
    (file["routes"][0]["lifetime"], file["routes"][0]["ages"]) = (1.into(), true.into());
    std::fs::write(rig.config.mapping.as_ref().unwrap(), file.to_string()).unwrap();
    rig.server.reload(rig.config.clone()).await.unwrap();
    for (page, footer) in [("/item/1", " 5 hours ago"), ("/item/2", " 5 hours ago, and just now")] {
        *rig.app.footer.lock() = footer.into();
        rig.stored(page).await;
    }
    crate::rig::until(async || rig.get("/item/2").await.1 != "shared").await;
    assert_eq!(rig.get("/item/1").await.1, "shared");
}
