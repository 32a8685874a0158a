use std::process::Command;

use mysql_async::{Conn, prelude::Queryable};
use serde_json::json;

use super::{AMPLE, NO_CHECKS, Site, output_of};
use crate::rig::DATABASE;

const CHEAPEST: &str = "SELECT name FROM item WHERE id < 50 ORDER BY price LIMIT 2";
const FAR_OFF: &str = "UPDATE item SET price = price + 1 WHERE id = 40";

#[tokio::test]
async fn a_page_stays_while_the_result_of_its_matched_query_does() {
    let site = Site::start("tap_check", AMPLE, &[]).await;
    let typed = "SELECT name, price, NULL, 1.5, 2e0, CAST(7 AS UNSIGNED), DATE '2020-01-02', TIME '-1:2:3.5', \
        TIMESTAMP '2020-01-02 03:04:05', REPEAT('x', 300), REPEAT('y', 70000) FROM item WHERE id >= ? AND id + 0 < 3";
    let zoned = "SET time_zone = '+05:00'|SET NAMES latin1|SELECT FROM_UNIXTIME(price) FROM item WHERE id + 0 < 3";
    for page in [CHEAPEST, typed, &typed.replace('?', "1"), &format!("{typed} /* DOUBLE */"), zoned] {
        assert!(site.survives(page, FAR_OFF).await, "{page}: {}", site.status().await);
        assert!(!site.survives(page, "UPDATE item SET price = price + 1, name = CONCAT(name, '+') WHERE id = 1").await);
    }
}

#[tokio::test]
async fn the_count_behind_a_limit_is_checked_too() {
    let site = Site::start("tap_found", AMPLE, &[]).await;
    let page = "SELECT SQL_CALC_FOUND_ROWS name FROM item WHERE id < 50 ORDER BY price LIMIT 2|SELECT FOUND_ROWS()";
    assert!(site.survives(page, FAR_OFF).await);
    assert!(!site.survives(page, "DELETE FROM item WHERE id = 45").await);
    assert_eq!(site.get(page).await.0, "n1,n2,48");
}

#[tokio::test]
async fn a_query_that_is_not_plain_is_never_asked_again() {
    let site = Site::start("tap_plain", AMPLE, &[]).await;
    for page in
        [format!("{CHEAPEST} FOR UPDATE"), format!("SET @a = 1|{CHEAPEST}"), CHEAPEST.replace("50", "50 + 0 * RAND()")]
    {
        assert!(!site.survives(&page, FAR_OFF).await, "{page}");
    }
    assert_eq!(site.status().await["tap"]["checks"], 0);
}

#[tokio::test]
async fn a_check_speaks_the_collation_that_its_client_logged_in_with() {
    let site = Site::start("tap_collation", AMPLE, &[]).await;
    let (port, user, password) = (site.tapped.tcp_port(), testkit::USER, testkit::PASSWORD);
    site.write("UPDATE item SET name = 'é' WHERE id = 2").await;
    // utf8mb4_unicode_ci, latin1_german2_ci, MySQL 8's default, and one that no server has.
    for collation in [224, 31, 255, 190] {
        let mut client = Command::new("/usr/bin/python3");
        client.arg("-c").arg(format!(
            "import pymysql, types
pymysql.connections.charset_by_name = lambda _: types.SimpleNamespace(id={collation}, encoding='latin1')
c = pymysql.connect(host='127.0.0.1', port={port}, user='{user}', password='{password}', database='tap_collation')
c.cursor().execute('{CHEAPEST}')"
        ));
        let page = super::read(1, &collation.to_string());
        site.store(CHEAPEST).await;
        site.during_fill(&page, output_of(client)).await;
        assert!(site.survives(&page, FAR_OFF).await, "{collation}: {}", site.status().await);
    }
    assert_eq!(site.status().await["tap"]["checks_failed"], 0);
}

#[tokio::test]
async fn a_check_that_fails_drops_its_page_and_says_why() {
    let site = Site::start("tap_failed", AMPLE, &[]).await;
    let page = "SELECT name FROM item WHERE id = (SELECT id FROM item WHERE price = 1)";
    site.store(page).await;
    site.write("UPDATE item SET price = 1 WHERE id = 2").await;
    let status = site.status().await;
    assert_eq!(status["store"]["pages"], 0);
    assert_eq!(status["tap"]["check_failures"], json!({"error 1242": 1}));
}

#[tokio::test]
async fn a_check_outlives_the_loss_of_its_idle_connection() {
    let site = Site::start("tap_idle", AMPLE, &[]).await;
    let page = format!("SET NAMES utf8mb4|{CHEAPEST}");
    assert!(site.survives(&page, FAR_OFF).await);
    // The checks' connection is the newest that is still open.
    let newest = "SELECT MAX(id) FROM information_schema.processlist WHERE db = 'tap_idle' AND command = 'Sleep'";
    let _ = DATABASE.try_sql(&format!("KILL {}", DATABASE.sql(newest)));
    assert!(site.survives(&page, FAR_OFF).await);
}

#[tokio::test]
async fn checks_can_be_turned_off() {
    let site = Site::start("tap_off", NO_CHECKS, &[]).await;
    assert!(!site.survives(CHEAPEST, FAR_OFF).await);
}

#[tokio::test]
async fn a_page_in_doubt_is_not_served() {
    let site = Site::start("tap_doubt", AMPLE, &[]).await;
    let page = "SELECT item.name FROM item, shop WHERE id = 1";
    site.store(page).await;
    // The check waits for this lock. The render does not: its connection has a table of its own by that name.
    let mut lock = Conn::new(site.direct.clone()).await.unwrap();
    let mut pooled = Conn::new(site.direct.clone()).await.unwrap();
    pooled.query_drop("CREATE TEMPORARY TABLE shop SELECT 1 AS one").await.unwrap();
    lock.query_drop("LOCK TABLES shop WRITE").await.unwrap();
    pooled.query_drop("UPDATE item SET name = 'new' WHERE id = 1").await.unwrap();
    site.client.post(format!("http://{}/", site.server.address)).send().await.unwrap();
    assert_eq!(site.status().await["store"]["doubts"], 1);
    *site.app.pooled.lock() = Some(pooled);
    assert_eq!(site.get(page).await.0, "new");
}

#[tokio::test]
async fn a_request_for_a_page_in_doubt_is_a_hit_if_the_checks_keep_it_before_a_render_could_end() {
    let site = Site::start("tap_awaited", AMPLE, &[]).await;
    let page = "SELECT item.name FROM item, shop WHERE id + 0 = 1|SELECT SLEEP(4)";
    site.store(page).await;
    let mut lock = Conn::new(site.direct.clone()).await.unwrap();
    lock.query_drop("LOCK TABLES shop WRITE").await.unwrap();
    Conn::new(site.direct.clone()).await.unwrap().query_drop(super::rename(2)).await.unwrap();
    crate::rig::until(async || site.status().await["store"]["doubts"] == 1).await;
    let (seen, ()) = tokio::join!(site.get(page), async {
        crate::rig::until(async || site.status().await["fills"]["keys"] == 1).await;
        lock.query_drop("UNLOCK TABLES").await.unwrap();
    });
    assert_eq!(seen.1, "shared");
}

#[tokio::test]
async fn checks_wait_for_the_budget_of_the_next_seconds_and_then_give_up() {
    let site = Site::start("tap_budget", &format!("{AMPLE}\nrate = 2"), &[]).await;
    for id in 1..=20 {
        site.store(&format!("SELECT name FROM item WHERE id + 0 = {id}")).await;
    }
    site.write(&super::rename(40)).await;
    let status = site.status().await;
    let kept = status["store"]["pages"].as_u64().unwrap();
    assert!((3..=8).contains(&kept) && status["tap"]["checks_over_budget"] == 20 - kept, "{status}");
}

/// Each page shows its own item and a list that they all share.
async fn retitle_one_of(pages: u32) {
    let site = Site::start(&format!("tap_shared_{pages}"), AMPLE, &[]).await;
    for id in 1..=pages {
        site.store(&format!("SELECT name FROM item WHERE id = {id}|{CHEAPEST}")).await;
    }
    site.write("UPDATE item SET name = 'retitled' WHERE id = 40").await;
    let status = site.status().await;
    assert_eq!(status["store"]["pages"], pages - 1, "{status}");
    assert_eq!(status["tap"]["checks"], 2, "{status}");
}

#[tokio::test]
async fn one_query_answers_for_all_the_pages_that_share_it() {
    retitle_one_of(100).await;
}

#[tokio::test]
#[ignore = "takes a minute"]
async fn retitling_one_item_of_ten_thousand_drops_one_page() {
    retitle_one_of(10_000).await;
}
