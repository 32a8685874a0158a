//! One application server reads the database past the tap, while others use it.

use mysql_async::{Conn, prelude::Queryable};

use super::{NO_CHECKS, Site, read, rename};

impl Site {
    /// Has the next render read past the tap.
    async fn bypass_once(&self) {
        *self.app.pooled.lock() = Some(Conn::new(self.direct.clone()).await.unwrap());
    }

    /// Fills enough pages, each alone at the origin, to vouch for later fills.
    async fn vouch(&self, tag: &str) {
        for id in 100..120 {
            self.store(&read(id, tag)).await;
        }
    }
}

#[tokio::test]
async fn another_fills_reads_are_not_taken_for_those_of_a_page_that_bypassed_the_tap() {
    let site = Site::start("tap_bypass_fill", NO_CHECKS, &[]).await;
    site.store(&read(9, "visible")).await;
    site.bypass_once().await;
    site.during_fill(&read(1, "bypassed"), site.get(&read(2, "tapped"))).await;
    assert!(!site.survives(&read(1, "bypassed"), &rename(1)).await);
}

#[tokio::test]
async fn a_passed_requests_reads_are_not_taken_for_those_of_a_page_that_bypassed_the_tap() {
    let site = Site::start("tap_bypass_pass", NO_CHECKS, &[]).await;
    site.store(&read(9, "visible")).await;
    site.bypass_once().await;
    site.during_fill(&read(1, "bypassed"), site.client.put(site.url(&read(2, "passed"))).send()).await;
    assert_eq!(site.status().await["tap"]["fallbacks"]["tap-unproven"], 1);
    assert!(!site.survives(&read(1, "bypassed"), &rename(1)).await);
}

#[tokio::test]
async fn a_bypass_shows_in_any_traffic_when_the_row_that_the_url_names_is_not_asked_for() {
    let site = Site::start("tap_bypass_named", NO_CHECKS, &[]).await;
    site.vouch("before").await;
    let (page, mut job) =
        (format!("{} for item 1", read(1, "bypassed")), Conn::new(site.tapped.clone()).await.unwrap());
    site.bypass_once().await;
    site.during_fill(&page, job.query_drop(read(2, "job"))).await;
    assert_eq!(site.status().await["tap"]["fallbacks"]["tap-no-reads"], 1);
    assert!(!site.survives(&page, &rename(1)).await);
}

#[tokio::test]
async fn a_visitor_cannot_feign_a_bypass_by_spelling_a_url_oddly() {
    let site = Site::start("tap_bypass_feigned", NO_CHECKS, &[]).await;
    assert!(site.survives(&format!("{} for item 007", read(7, "odd")), &rename(2)).await);
}

#[tokio::test]
async fn a_page_that_needs_no_database_is_not_taken_for_a_bypass() {
    let site = Site::start("tap_bypass_static", NO_CHECKS, &[]).await;
    site.store(&read(1, "earlier")).await;
    for _ in 0..2 {
        assert!(!site.survives("SELECT 'static'", &rename(2)).await);
    }
    assert_eq!(site.get(&read(1, "earlier")).await.1, "shared");
    assert!(site.survives(&read(1, "later"), &rename(2)).await);
}

#[tokio::test]
async fn fills_that_used_the_tap_vouch_for_overlapping_ones() {
    let site = Site::start("tap_vouched", NO_CHECKS, &[]).await;
    site.vouch("before").await;
    site.during_fill(&read(1, "slow"), site.get(&read(2, "quick"))).await;
    assert!(site.survives(&read(1, "slow"), &rename(3)).await);
    assert!(!site.survives(&read(1, "slow"), &rename(2)).await, "it was given the other fill's read too");
}

#[tokio::test]
async fn once_a_bypass_shows_stored_pages_go_and_only_traced_fills_narrow_until_it_is_over() {
    let site = Site::start("tap_distrust", NO_CHECKS, &[]).await;
    site.store(&read(1, "earlier")).await;
    site.store(&read(2, "twice")).await;
    site.write(&rename(2)).await;
    site.bypass_once().await;
    site.get(&read(2, "twice")).await;
    assert_eq!(site.status().await["store"]["pages"], 0);
    assert!(!site.survives(&read(3, "untraced"), &rename(9)).await);
    assert!(site.survives("SELECT name FROM item WHERE id = 3 TRACE", &rename(9)).await);
    site.vouch("after").await;
    assert!(site.survives(&read(4, "untraced"), &rename(9)).await);
}
