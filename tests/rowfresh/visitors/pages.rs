//! Responses that look like pages and are not, validators that lie, and pages that show the clock.

use std::sync::Arc;

use inputs::client;
use mapping::Frame;
use parking_lot::Mutex;
use serde_json::json;

use super::{Asked, Site, html};
use crate::rig::{detail, until};

/// An application that gives whatever the test puts into the cell.
async fn showing(
    route: serde_json::Value,
    settings: &str,
    headers: &'static [(&str, &str)],
) -> (Site, Arc<Mutex<String>>) {
    let page = Arc::new(Mutex::new(String::new()));
    let shown = page.clone();
    (Site::start(json!({}), route, settings, move |_: &Asked| html(shown.lock().clone(), headers)).await, page)
}

#[tokio::test]
async fn a_200_that_lacks_its_routes_frame_is_not_stored_and_is_counted() {
    let whole = r#"<html><body><div id="main"><article>Text</article></div></body></html>"#;
    let route =
        json!({"frame": Frame::of([("text/html", whole.as_bytes())]), "varies": [{"header": "accept-language"}]});
    let (site, page) = showing(route, "", &[]).await;
    for language in ["en-US,en;q=0.9", "de"] {
        for broken in ["", &whole[..40], "<html><body>Cannot connect</body></html>"] {
            *page.lock() = broken.into();
            assert_eq!(site.get("/page/1", &[("accept-language", language)]).await, (broken, "frame"));
        }
        *page.lock() = whole.into();
        assert_eq!(site.get("/page/1", &[("accept-language", language)]).await, (whole, "stored"));
    }
    assert_eq!(site.overview().await["status"]["responses"]["frame"], 6);
}

#[tokio::test]
async fn a_changed_page_gets_no_304_by_a_date_or_a_tag_that_the_origin_left_alone() {
    const DATE: &str = "Mon, 01 Jan 2024 00:00:00 GMT";
    for headers in [&[("last-modified", DATE)], &[("etag", "\"fixed\"")]] {
        let (site, page) = showing(json!({}), "", headers).await;
        let mut held = String::new();
        for text in ["old", "new"] {
            *page.lock() = text.into();
            site.client.post(format!("http://{}/purge?all=true", site.server.admin.unwrap())).send().await.unwrap();
            site.until_hit("/page/1", &[], text).await;
            assert_eq!(site.get("/page/1", &[("if-modified-since", DATE)]).await, (text, "shared"));
            let response = site.request("GET", "/page/1", &[("if-none-match", &held)]).send().await.unwrap();
            assert_eq!(response.status(), 200);
            held = response.headers()["etag"].to_str().unwrap().into();
            assert_eq!(site.request("GET", "/page/1", &[("if-none-match", &held)]).send().await.unwrap().status(), 304);
        }
    }
}

#[tokio::test]
async fn a_page_that_is_not_stored_sees_its_campaign_from_the_first_request() {
    let site = Site::start(json!({}), json!({}), "", |asked: &Asked| {
        html(asked.0.uri.query().unwrap_or_default(), &[("cache-control", "no-store")])
    })
    .await;
    for path in ["/landing?utm_source=mail", "/page/1?utm_source=mail"] {
        site.settles_as(path, &[], "utm_source=mail").await;
    }
}

#[tokio::test]
async fn a_route_that_shows_the_clock_gets_a_short_lifetime_and_is_not_suspended() {
    let (site, page) = showing(json!({}), "audit_interval = '1ms'", &[]).await;
    *page.lock() = "Posted 3 minutes ago".into();
    site.until_hit("/page/1", &[], "Posted 3 minutes ago").await;
    *page.lock() = "Posted 4 minutes ago".into();
    until(async || site.get("/page/1", &[]).await == ("Posted 4 minutes ago", "shared")).await;
    *page.lock() = "Posted 5 minutes ago".into();
    let undecided = site.overview().await["status"]["audits"]["undecided"].as_u64();
    until(async || {
        assert_ne!(site.get("/page/1", &[]).await.1, "suspended");
        site.overview().await["status"]["audits"]["undecided"].as_u64() > undecided.map(|before| before + 3)
    })
    .await;
    let explained = site.client.get(format!("http://{}/explain?url=/page/1", site.server.admin.unwrap())).send().await;
    let explained = explained.unwrap().text().await.unwrap();
    let left = explained.split_once("fresh for ").unwrap().1.split(',').next().unwrap();
    assert!(humantime::parse_duration(left).unwrap().as_secs() <= 20, "{explained}");
}

#[tokio::test]
async fn each_response_has_a_new_nonce_just_where_the_origin_put_its_own() {
    const NONCE: &str = "b3JpZ2luJ3Mtb3du+w==";
    let (site, page) = showing(
        json!({}),
        "",
        &[("content-security-policy", "script-src 'nonce-b3JpZ2luJ3Mtb3du+w=='"), ("etag", "\"1\"")],
    )
    .await;
    let with = |nonce: &str| {
        format!("<script nonce=\"{nonce}\"></script>{}<script nonce=\"posted-by-a-user\">{nonce}", "Text. ".repeat(500))
    };
    *page.lock() = with(NONCE);
    let mut nonces = std::collections::BTreeSet::from([NONCE.to_owned()]);
    // A plain request is served by the short loop, and one over HTTP/2 by hyper.
    let [short, http2] = [client(), client().http2_prior_knowledge()].map(|client| client.build().unwrap());
    let ways = [(&short, None), (&short, Some(("if-none-match", "\"1\""))), (&http2, None)];
    let requests = ways.into_iter().flat_map(|way| ["identity", "gzip", "br, gzip"].map(|coding| (way, coding)));
    for (count, ((client, condition), coding)) in requests.enumerate() {
        let headers = Vec::from_iter(condition.into_iter().chain([("accept-encoding", coding)]));
        let request = site.request("GET", "/page/1", &headers).build().unwrap();
        let (response, expected) =
            (client.execute(request).await.unwrap(), if count == 0 { "stored" } else { "shared" });
        assert_eq!(detail(&response), expected);
        let policy = response.headers()["content-security-policy"].to_str().unwrap();
        let nonce = policy.strip_prefix("script-src 'nonce-").unwrap().trim_end_matches('\'').to_owned();
        assert_eq!(response.headers().contains_key("content-encoding"), coding != "identity");
        let bytes = response.bytes().await.unwrap();
        let body = match coding {
            "identity" => String::from_utf8(bytes.into()).unwrap(),
            _ => std::io::read_to_string(flate2::read::GzDecoder::new(&bytes[..])).unwrap(),
        };
        assert_eq!(body, with(&nonce));
        assert!(nonces.insert(nonce));
    }
    *page.lock() = with(&NONCE.replace('+', "&#43;"));
    assert_eq!(site.get("/page/2", &[]).await.1, "token");
}

#[tokio::test]
async fn a_nonce_that_spells_part_of_a_headers_name_leaves_the_name_alone() {
    let (site, page) = showing(json!({}), "", &[("content-security-policy", "script-src 'nonce-security'")]).await;
    *page.lock() = "<script nonce=security>".into();
    for expected in ["stored", "shared"] {
        let response = site.request("GET", "/page/1", &[]).send().await.unwrap();
        assert_eq!(detail(&response), expected);
        let nonce = response.headers()["content-security-policy"].to_str().unwrap()[18..26].to_owned();
        assert_ne!(nonce, "security");
        assert_eq!(response.text().await.unwrap(), format!("<script nonce={nonce}>"));
    }
}
