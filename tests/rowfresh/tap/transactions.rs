//! Reads inside a transaction that began before their fill did.

use mysql_async::{Conn, prelude::Queryable};
use testkit::Database;

use super::{AMPLE, NO_CHECKS, Site, read, rename};

const FIRST: &str = "SELECT name, views FROM item WHERE id = 1";

#[tokio::test]
async fn a_page_read_through_an_older_snapshot_is_not_stored() {
    let site = Site::start("tap_snapshot", "", &[]).await;
    let mut pooled = Conn::new(site.tapped.clone()).await.unwrap();
    pooled.query_drop("SET autocommit = 0").await.unwrap();
    pooled.query_drop("SELECT 1 FROM item WHERE id = 7").await.unwrap();
    site.write(&rename(1)).await;
    // Once this is stored, the write is visible to every new snapshot.
    site.store("SELECT name FROM item WHERE id = 1 /* fresh */").await;
    *site.app.pooled.lock() = Some(pooled);
    assert_eq!(site.get(FIRST).await, ("n1", "overtaken"));
    assert_eq!(site.get(FIRST).await.0, "n1+");
}

/// A connection through the tap whose snapshot lacks a write, which every new one has.
async fn transaction_before(site: &Site, write: &str) -> Conn {
    let mut open = Conn::new(site.tapped.clone()).await.unwrap();
    open.query_drop("BEGIN").await.unwrap();
    open.query_drop(read(7, "open")).await.unwrap();
    site.write(write).await;
    site.wait_until_visible().await;
    open
}

impl Site {
    /// Returns once no earlier write can keep a fill out of the store: a page that every write matches is stored.
    async fn wait_until_visible(&self) {
        self.store("SELECT COUNT(CONCAT(item.name, price, shop.name)) FROM item, shop").await;
    }
}

#[tokio::test]
async fn an_open_transaction_and_an_unrelated_write_keep_no_fill_out() {
    let site = Site::start("tap_open", NO_CHECKS, &[]).await;
    let mut open = transaction_before(&site, &rename(9)).await;
    site.during_fill(FIRST, open.query_drop(read(7, "again"))).await;
    assert_eq!(site.get(FIRST).await, ("n1", "shared"));
    assert!(site.survives(FIRST, &rename(2)).await);
}

#[tokio::test]
async fn a_fill_that_read_a_changed_row_afresh_is_not_judged_by_anothers_snapshot() {
    let site = Site::start("tap_afresh", NO_CHECKS, &[]).await;
    let mut open = transaction_before(&site, &rename(1)).await;
    site.during_fill(FIRST, open.query_drop(format!("{}; {}", read(7, "again"), rename(8)))).await;
    assert_eq!(site.get(FIRST).await, ("n1+", "shared"));
}

#[tokio::test]
async fn an_outdated_read_that_the_route_does_not_depend_on_costs_the_fill_only_its_own_watches() {
    let site = Site::start("tap_outdated", NO_CHECKS, &[]).await;
    let mut open = transaction_before(&site, "UPDATE item SET views = 1, price = price WHERE id = 7").await;
    site.store("SELECT 1 FROM item WHERE views = 1").await;
    site.during_fill(FIRST, open.query_drop("SELECT id FROM item WHERE views = 1")).await;
    assert_eq!(site.get(FIRST).await, ("n1", "shared"));
    assert_eq!(site.status().await["tap"]["fallbacks"]["tap-old-snapshot"], 1);
}

#[tokio::test]
async fn checks_see_each_commit_and_hold_no_transaction_where_autocommit_is_off() {
    let database = Database::start_with(&["--autocommit=0"]);
    let site = Site::start_on(&database, "tap_autocommit", AMPLE, &[], false).await;
    let page = "SELECT name FROM item ORDER BY price LIMIT 1";
    assert!(site.survives(page, &rename(2)).await);
    assert!(!site.survives(page, &rename(1)).await);
    // A transaction that has read the table would hold a lock on its definition.
    database.sql("SET lock_wait_timeout = 30; ALTER TABLE tap_autocommit.item COMMENT 'altered'");
}
