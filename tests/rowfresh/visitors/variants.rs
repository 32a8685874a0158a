//! One URL with several pages: by device, language, address or host.

use axum::{http::StatusCode, response::IntoResponse};
use mapping::variation::PLAIN_ADDRESS;
use serde_json::json;

use super::{Asked, Site, html};

const PHONE: &str = "Mozilla/5.0 (Linux; Android 16) Chrome/150.0 Mobile Safari/537.36";

#[tokio::test]
async fn a_page_is_keyed_by_the_group_of_each_header_that_its_route_varies_on() {
    let varies = json!([
    {"header": "user-agent", "groups": [["chrome", "firefox", "program"], ["iphone", "android"]]},
    {"header": "accept-language", "groups": [["en-US", ""], ["de", "de-AT"]]},
    ]);
    let site = Site::start(json!({}), json!({"varies": varies}), "", |asked: &Asked| {
        let device = if asked.header("user-agent").contains("Mobile") { "phone" } else { "desk" };
        html(format!("{device} {}", &asked.header("accept-language")[..2]), &[("vary", "User-Agent")])
    })
    .await;
    let steps: [(&[_], _); 6] = [
        (&[("user-agent", PHONE)], ("phone en", "stored")),
        (&[("user-agent", "Mozilla/5.0 (iPhone) Mobile/1")], ("phone en", "shared")),
        (&[("user-agent", "Mozilla/5.0 Firefox/1")], ("desk en", "stored")),
        (&[("accept-language", "de-AT,en;q=0.5")], ("desk de", "stored")),
        (&[("accept-language", "de")], ("desk de", "shared")),
        (&[("accept-language", "fi,de;q=0.5")], ("desk fi", "stored")),
    ];
    for (headers, expected) in steps {
        assert_eq!(site.get("/page/1", headers).await, expected, "{headers:?}");
    }
    // The prober saw what German pages read, and never a Finnish one.
    site.write_elsewhere().await;
    assert_eq!(site.get("/page/1", steps[4].0).await.1, "shared");
    assert_ne!(site.get("/page/1", steps[5].0).await.1, "shared");
}

#[tokio::test]
async fn visitors_who_come_from_a_listed_route_share_the_plain_page() {
    let varies = json!([{"header": "referer", "groups": [["", "/page/{id:int}"]]}]);
    let back = |asked: &Asked| html(format!("back:{}", asked.header("referer")), &[]);
    let site = Site::start(json!({}), json!({"varies": varies}), "", back).await;
    let steps = [
        ("http://a.test/page/2", ("back:", "stored")),
        ("https://A.test/page/3?utm_source=x", ("back:", "shared")),
        ("http://a.test/search", ("back:http://a.test/search", "stored")),
        ("http://b.test/page/2", ("back:http://b.test/page/2", "stored")),
    ];
    for (referrer, expected) in steps {
        assert_eq!(site.get("/page/1", &[("host", "a.test"), ("referer", referrer)]).await, expected, "{referrer}");
    }
}

#[tokio::test]
async fn nothing_of_the_first_visitor_shapes_a_shared_page() {
    let echo = |asked: &Asked| {
        html(
            ["user-agent", "referer", "x-forwarded-for", "x-real-ip", "x-request-id"]
                .map(|name| asked.header(name))
                .join("|"),
            &[],
        )
    };
    let site = Site::start(json!({}), json!({}), "trusted_proxies = ['127.0.0.1']", echo).await;
    let own = ["user-agent", "referer", "x-forwarded-for", "x-real-ip", "x-request-id"].map(|name| (name, "192.0.2.1"));
    let page = site.get("/page/1", &own).await;
    assert!(page.1 == "stored" && !page.0.contains("192.0.2.1") && page.0.contains(PLAIN_ADDRESS), "{page:?}");
}

#[tokio::test]
async fn a_page_for_allowed_addresses_reaches_those_alone() {
    let site = Site::start(json!({}), json!({}), "trusted_proxies = ['127.0.0.1']", |asked: &Asked| {
        if asked.header("x-forwarded-for").starts_with("192.0.2.1,") {
            html("staff", &[])
        } else {
            StatusCode::FORBIDDEN.into_response()
        }
    })
    .await;
    for _ in 0..3 {
        assert_eq!(site.get("/page/1", &[("x-forwarded-for", "192.0.2.1")]).await.0, "staff");
        assert_eq!(site.get("/page/1", &[("x-forwarded-for", "192.0.2.2")]).await.0, "");
    }
}

#[tokio::test]
async fn a_needless_vary_on_the_agent_costs_nothing_and_any_other_is_obeyed() {
    let site = Site::start(json!({}), json!({}), "", |asked: &Asked| {
        html(format!("page{}", asked.header("rsc")), &[("vary", "User-Agent, RSC")])
    })
    .await;
    site.until_hit("/page/1", &[("rsc", "1")], "page1").await;
    site.until_hit("/page/1", &[], "page").await;
    for build in 0..40 {
        assert_eq!(
            site.get("/page/1", &[("user-agent", &format!("Mozilla/5.0 Build/{build}"))]).await,
            ("page", "shared")
        );
    }
}

#[tokio::test]
async fn the_operator_names_what_the_prober_could_not_find() {
    let rules = "[[vary]]\nheader = 'CF-IPCountry'\n[[vary]]\nroute = '/page/{id:int}'\ncookie = '_ga'";
    let site = Site::start(json!({}), json!({}), rules, |asked: &Asked| {
        html(format!("{}{}", asked.header("cf-ipcountry"), asked.cookie("_ga")), &[])
    })
    .await;
    for detail in ["stored", "shared"] {
        assert_eq!(site.get("/page/1", &[("cf-ipcountry", "FR")]).await, ("FR", detail));
        assert_eq!(site.get("/page/1", &[("cookie", "_gid=2; _ga=1")]).await, ("1", detail));
        assert_eq!(site.get("/page/1", &[]).await, ("", detail));
    }
}

/// Whether each host's page outlives a write to a table that the route was not seen to read.
async fn kept_on(site: &Site, hosts: &[&str]) -> Vec<bool> {
    for host in hosts.iter().chain(hosts) {
        crate::rig::until(async || site.get("/page/1", &[("host", host)]).await.1 == "shared").await;
    }
    site.write_elsewhere().await;
    let mut kept = Vec::new();
    for host in hosts {
        kept.push(site.get("/page/1", &[("host", host)]).await.1 == "shared");
    }
    kept
}

fn network(asked: &Asked) -> axum::response::Response {
    html(
        format!("{} on {}", if asked.header("host") == "two.test" { "Second" } else { "First" }, asked.header("host")),
        &[],
    )
}

#[tokio::test]
async fn any_write_drops_the_pages_of_a_host_that_was_not_probed() {
    let site = Site::start(json!({"hosts": ["one.test"]}), json!({}), "hosts = ['WWW.one.test']", network).await;
    assert_eq!(kept_on(&site, &["two.test", "one.test", "www.one.test"]).await, [false, true, true]);
}

#[tokio::test]
async fn with_no_host_named_hosts_are_trusted_only_while_they_give_the_same_pages() {
    let site = Site::start(json!({}), json!({}), "", network).await;
    assert_eq!(kept_on(&site, &["one.test", "www.one.test"]).await, [true, true]);
    assert_eq!(kept_on(&site, &["two.test", "one.test"]).await, [false, false]);
}
