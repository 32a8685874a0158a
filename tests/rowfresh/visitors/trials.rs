//! Cookies, parameters and headers that the mapping does not name.

use serde_json::json;

use super::{Asked, Site, html};
use crate::rig::{DATABASE, until};

/// It shows a currency cookie, and greets whoever has the right key in a cookie or header.
async fn shop(settings: &str) -> Site {
    Site::start(json!({}), json!({}), settings, |asked: &Asked| {
        let is_owner = [asked.cookie("auth"), asked.cookie("door"), asked.header("x-api-key")].contains(&"right");
        let page = format!("page{}{}", asked.cookie("currency"), if is_owner { " for the owner" } else { "" });
        match asked.0.uri.path() {
            "/enter" => html("", &[("set-cookie", "door=right")]),
            _ if asked.0.uri.query().is_some_and(|query| query.contains("colour=")) => html("coloured", &[]),
            _ => html(page, &[]),
        }
    })
    .await
}

#[tokio::test]
async fn well_known_cookies_and_parameters_cost_no_hit_and_never_reach_a_fill() {
    let site = shop("more_ignored_cookies = ['ours_*']\nmore_ignored_parameters = ['via']").await;
    let cookies = [("cookie", "OptanonConsent=a; AWSALB=b; _ga=c; ours_1=d")];
    assert_eq!(site.get("/page/1?srsltid=a&via=b&utm_id=c", &cookies).await, ("page", "stored"));
    assert_eq!((site.last().0.uri.query(), site.last().header("cookie")), (None, ""));
    assert_eq!(site.get("/page/1?gad_source=1", &cookies).await, ("page", "shared"));
}

#[tokio::test]
async fn the_strict_setting_ignores_only_the_old_lists_and_tries_nothing() {
    let site = shop("strict = true").await;
    site.until_hit("/page/1?utm_id=1", &[("cookie", "_ga=1")], "page").await;
    assert_eq!(site.settles_as("/page/1", &[("cookie", "OptanonConsent=1")], "page").await, "cookie");
    assert_eq!(site.settles_as("/page/1?srsltid=1", &[], "page").await, "unmapped");
}

#[tokio::test]
async fn a_family_of_cookies_that_changes_nothing_becomes_idle_even_if_every_visitor_has_one() {
    let (site, mut visitor) = (shop("").await, 0);
    until(async || {
        visitor += 1;
        site.get("/page/1", &[("cookie", &format!("widget_{visitor}=visitor-number-{visitor}"))]).await.1 == "shared"
    })
    .await;
    assert_eq!(site.get("/page/2", &[("cookie", "widget_900=never-seen-before")]).await, ("page", "stored"));
    assert_eq!(site.last().header("cookie"), "");
}

#[tokio::test]
async fn a_parameter_becomes_idle_unless_it_changes_the_page() {
    let site = shop("").await;
    site.until_hit("/page/1?from=mail", &[], "page").await;
    assert_eq!(site.settles_as("/page/1?colour=red", &[], "coloured").await, "unmapped");
    assert_eq!(site.settles_as("/page/1?page=2", &[], "page").await, "unmapped");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_parameter_that_makes_the_application_write_is_never_idle() {
    let schema = std::sync::Arc::new(std::sync::OnceLock::<String>::new());
    let known = schema.clone();
    let site = Site::start(json!({}), json!({}), "", move |asked: &Asked| {
        if asked.0.uri.query().is_some() {
            DATABASE.sql(&format!("INSERT INTO {}.other VALUES (1)", known.get().unwrap()));
        }
        html("page", &[])
    })
    .await;
    schema.get_or_init(|| site.schema.clone());
    assert_eq!(site.settles_as("/page/1?gold=5", &[], "page").await, "parameter");
    assert_eq!(DATABASE.sql(&format!("SELECT COUNT(*) FROM {}.other", site.schema)), "20");
}

#[tokio::test]
async fn a_cookie_with_few_values_that_matters_becomes_part_of_the_key() {
    let site = shop("").await;
    // The default value agrees with the shared page, and that says nothing of the others.
    site.until_hit("/page/1", &[("cookie", "currency=")], "page").await;
    for currency in ["EUR", "GBP"] {
        site.until_hit("/page/1", &[("cookie", &format!("seen=1; currency={currency}"))], &format!("page{currency}"))
            .await;
    }
    assert_eq!(site.get("/page/1", &[]).await, ("page", "shared"));
    // Nothing says what such a page reads.
    site.write_elsewhere().await;
    assert_ne!(site.get("/page/1", &[("cookie", "currency=EUR")]).await.1, "shared");
    assert_eq!(site.get("/page/1", &[]).await, ("page", "shared"));
}

#[tokio::test]
async fn wrong_values_cannot_make_a_credential_idle() {
    let site = shop("").await;
    site.get("/enter", &[]).await;
    for (name, spelt) in [("cookie", "auth="), ("cookie", "door="), ("x-api-key", "")] {
        for guess in 0..30 {
            assert_eq!(site.get("/page/1", &[(name, &format!("{spelt}a-wrong-guess-{guess}"))]).await.0, "page");
        }
        site.settles_as("/page/1", &[(name, &format!("{spelt}right"))], "page for the owner").await;
        site.until_hit("/page/1", &[], "page").await;
    }
}

#[tokio::test]
async fn the_auditor_stops_ignoring_a_listed_cookie_that_a_page_reads() {
    let banner =
        |asked: &Asked| html(if asked.cookie("CookieConsent") == "yes" { "page" } else { "page with a banner" }, &[]);
    let site = Site::start(json!({}), json!({}), "audit_interval = '1ms'", banner).await;
    let consenting = [("cookie", "_ga=1; CookieConsent=yes")];
    until(async || site.get("/page/1", &consenting).await.0 == "page").await;
    site.until_hit("/page/1", &consenting, "page").await;
    assert_eq!(site.get("/page/1", &[("cookie", "_ga=2")]).await, ("page with a banner", "shared"));
    assert_eq!(
        site.overview().await["status"]["audits"]["latest"][0]["action"],
        "stopped ignoring the cookie CookieConsent"
    );
}

#[tokio::test]
async fn the_overview_gives_the_offload_and_names_what_costs_the_most_hits() {
    let site = shop("").await;
    for _ in 0..6 {
        site.get("/page/1", &[]).await;
    }
    for _ in 0..2 {
        site.get("/page/1", &[("cookie", "auth_5f3a9c2e7b=opensesame")]).await;
    }
    let overview = site.overview().await;
    assert_eq!([&overview["status"]["views"], &overview["status"]["renders"]], [8, 3]);
    assert_eq!(overview["status"]["offload"], 0.625);
    let first = &overview["obstacles"][0];
    assert_eq!((&first["culprit"], &first["views"]), (&json!("cookie auth_*"), &json!(2)));
    assert!(first["cure"].as_str().unwrap().contains("login file") && !overview.to_string().contains("opensesame"));
}

#[tokio::test]
async fn a_value_that_could_be_a_sessions_id_never_becomes_part_of_a_key() {
    let (site, id) = (shop("").await, "7c9e6679742540de");
    assert_eq!(
        site.settles_as("/page/1", &[("cookie", &format!("currency={id}"))], &format!("page{id}")).await,
        "cookie"
    );
}
