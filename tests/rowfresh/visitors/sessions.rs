//! Applications that give every stranger a session and a token. Each test is one line of the threat model in
//! `docs/sessions.md`, or one way in which a form must go on working.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    http::StatusCode,
    response::{IntoResponse, Response},
};
use parking_lot::Mutex;
use regex::Regex;
use serde_json::json;

use super::{Asked, Site, html};
use crate::rig::{Seen, browse, detail};

const PHP: (&str, &str) = ("cache-control", "no-store, no-cache, must-revalidate");
const SAME_ORIGIN: (&str, &str) = ("sec-fetch-site", "same-origin");
const FORM: (&str, &str) = ("content-type", "application/x-www-form-urlencoded");

/// A shop that keeps a token and a basket in each session, and writes a new session's id into its links.
#[derive(Default)]
struct Shop {
    baskets: Mutex<BTreeMap<String, u32>>,
    members: Mutex<Vec<String>>,
    /// HTML that a user has posted.
    posted: Mutex<String>,
    more_headers: Mutex<Vec<(&'static str, &'static str)>>,
}

fn token_of(session: &str) -> String {
    format!("{}+/=", session.chars().rev().collect::<String>())
}

impl Shop {
    fn answer(&self, asked: &Asked) -> Response {
        match asked.0.uri.path() {
            "/clicks" => return html(CLICKS, &[]),
            "/favicon.ico" => return StatusCode::NOT_FOUND.into_response(),
            _ => {}
        }
        let baskets = &mut *self.baskets.lock();
        let is_new = !baskets.contains_key(asked.cookie("sid"));
        let session = if is_new { format!("{:032x}", rand::random::<u128>()) } else { asked.cookie("sid").into() };
        let (basket, token) = (baskets.entry(session.clone()).or_default(), token_of(&session));
        if asked.0.method == "POST" {
            let spelt =
                if asked.header("content-type") == FORM.1 { token.replace("+/=", "%2B%2F%3D") } else { token.clone() };
            let body = String::from_utf8_lossy(&asked.1);
            if !body.contains(&spelt) && asked.header("x-csrf-token") != token && asked.header("x-xsrf-token") != token
            {
                return StatusCode::FORBIDDEN.into_response();
            }
            match asked.0.uri.path() {
                "/enter" => self.members.lock().push(session.clone()),
                _ => *basket += 1,
            }
        }
        let greeting = if self.members.lock().contains(&session) { "<b>Hello</b>" } else { "" };
        let link = if is_new { format!(";sid={session}") } else { String::new() };
        let page = format!(
            "<a href=\"/{link}\">Basket: {basket}</a>{greeting}{}<form method=\"post\" action=\"/add\"><input name=\"csrf\" value=\"{token}\"></form>",
            self.posted.lock()
        );
        let cookies =
            [format!("sid={session}; Path=/; HttpOnly"), format!("XSRF={}; Path=/", token.replace("+/=", "%2B%2F%3D"))];
        let mut headers = [&[PHP][..], &self.more_headers.lock()].concat();
        headers.extend(cookies.iter().filter(|_| is_new).map(|line| ("set-cookie", line.as_str())));
        html(page, &headers)
    }
}

async fn shop() -> (Site, Arc<Shop>) {
    let shop = Arc::new(Shop::default());
    let strangers = json!({
    "sessions": ["sid"],
    "token_cookies": {"XSRF": "Path=/"},
    "constant_cookies": {"language": mapping::Strangers::fingerprint("en")},
    "dropped_cookies": ["history"],
    "token_places": ["name=\"csrf\" value=\"([^\"]+)\""],
    "token_fields": ["csrf"],
    "token_page": "/page/1",
    "blank_pages": ["/login"],
    });
    let application = shop.clone();
    (
        Site::start(json!({"strangers": strangers}), json!({"blank_session": true}), "", move |asked: &Asked| {
            application.answer(asked)
        })
        .await,
        shop,
    )
}

/// A visitor's cookies.
#[derive(Default)]
struct Browser(BTreeMap<String, String>);

impl Browser {
    async fn send(&mut self, request: reqwest::RequestBuilder) -> Seen {
        let jar = Vec::from_iter(self.0.iter().map(|(name, value)| format!("{name}={value}")));
        let response = request.header("cookie", jar.join("; ")).send().await.unwrap();
        for line in response.headers().get_all("set-cookie").iter().map(|line| line.to_str().unwrap()) {
            let (name, value) = line.split(';').next().unwrap().split_once('=').unwrap();
            if line.contains("Max-Age=0") {
                self.0.remove(name)
            } else {
                self.0.insert(name.into(), value.into())
            };
        }
        let detail = detail(&response).to_owned();
        Seen(response.text().await.unwrap(), detail)
    }

    async fn get(&mut self, site: &Site, path: &str) -> Seen {
        self.send(site.request("GET", path, &[])).await
    }

    /// What the basket holds after a POST, or `None` if that was refused.
    async fn post(&mut self, site: &Site, headers: &[(&str, &str)], body: impl Into<reqwest::Body>) -> Option<u32> {
        let referrer = format!("http://{}/page/1?utm_source=mail", site.server.address);
        let page = self.send(site.request("POST", "/add", headers).header("referer", referrer).body(body)).await.0;
        page.split_once("Basket: ")?.1.split('<').next()?.parse().ok()
    }
}

fn token_in(page: &str) -> String {
    Regex::new("name=\"csrf\" value=\"([^\"]+)\"></form>$").unwrap().captures(page).unwrap()[1].into()
}

async fn stand_in(site: &Site) -> String {
    token_in(&site.get("/page/1", &[]).await.0)
}

#[tokio::test]
async fn strangers_share_a_page_that_holds_no_session_and_no_token() {
    let (site, shop) = shop().await;
    *shop.more_headers.lock() = vec![("set-cookie", "language=en"), ("set-cookie", "history=1")];
    let mut held = Vec::new();
    for expected in ["stored", "shared"] {
        let mut stranger = Browser::default();
        let Seen(page, detail) = stranger.get(&site, "/page/1").await;
        assert_eq!((&*detail, Vec::from_iter(stranger.0.keys())), (expected, vec![&"XSRF".into(), &"language".into()]));
        let all = format!("{page} {:?}", stranger.0);
        assert!(
            shop.baskets.lock().keys().all(|session| !all.contains(session) && !all.contains(&token_of(session)[..32])),
            "{all}"
        );
        assert_eq!(stranger.get(&site, "/page/1").await.1, "shared");
        held.push(stranger.0.remove("XSRF"));
    }
    assert_ne!(held[0], held[1]);
}

#[tokio::test]
async fn a_cookie_or_a_copy_of_the_token_that_the_prober_never_saw_keeps_the_page_out() {
    let (site, shop) = shop().await;
    *shop.more_headers.lock() = vec![("set-cookie", "language=de")];
    assert_eq!(site.get("/page/1", &[]).await.1, "set-cookie");
    drop(site);

    let strangers = json!({"strangers": {"sessions": ["sid"]}});
    let always = |asked: &Asked| {
        html(
            format!("session {}", Some(asked.cookie("sid")).filter(|id| !id.is_empty()).unwrap_or("0123456789")),
            &[("set-cookie", "sid=0123456789")],
        )
    };
    let site = Site::start(strangers, json!({"blank_session": true}), "", always).await;
    assert_eq!(site.settles_as("/page/1", &[], "session 0123456789").await, "token");
}

#[tokio::test]
async fn a_stand_in_is_exchanged_in_every_kind_of_body_and_header() {
    let (site, _) = shop().await;
    let token = stand_in(&site).await;
    let part = |name: &str, value: &str| {
        format!("--edge\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
    };
    let (multipart, file) =
        (("content-type", "multipart/form-data; boundary=edge"), part("file", &"x".repeat(3 << 20)));
    let requests = [
        (FORM, format!("item=1&csrf={token}")),
        (multipart, part("csrf", &token) + "--edge--\r\n"),
        (multipart, part("csrf", &token) + &file + "--edge--\r\n"),
        (multipart, file.clone() + &part("csrf", &token) + "--edge--\r\n"),
        (("content-type", "application/json"), format!("{{\"item\": 1, \"csrfToken\": \"{token}\"}}")),
        (("x-csrf-token", &token), String::new()),
    ];
    for (header, body) in requests {
        let (mut visitor, length) = (Browser::default(), body.len());
        assert_eq!(visitor.post(&site, &[SAME_ORIGIN, header], body).await, Some(1), "{header:?}");
        assert!(site.last().1.len() >= length);
        let Seen(page, detail) = visitor.get(&site, "/page/1").await;
        assert!(page.contains("Basket: 1") && detail == "route", "{page} {detail}");
    }
    let mut visitor = Browser::default();
    visitor.get(&site, "/page/1").await;
    let from_cookie = visitor.0["XSRF"].clone();
    assert_eq!(visitor.post(&site, &[SAME_ORIGIN, ("x-xsrf-token", &from_cookie)], "").await, Some(1));
    assert!(!site.last().header("cookie").contains(&from_cookie));
}

#[tokio::test]
async fn two_tabs_and_the_back_button_fill_one_basket_with_nothing_stored() {
    let (site, _) = shop().await;
    let (form, mut visitor) = (format!("csrf={}", stand_in(&site).await), Browser::default());
    // As on another node, or after a restart.
    site.client.post(format!("http://{}/purge?all=true", site.server.admin.unwrap())).send().await.unwrap();
    let origin = format!("http://{}", site.server.address);
    for (count, proof) in (1..).zip([SAME_ORIGIN, ("origin", &origin), SAME_ORIGIN]) {
        assert_eq!(visitor.post(&site, &[proof, FORM], form.clone()).await, Some(count));
    }
}

#[tokio::test]
async fn a_request_that_is_not_proved_same_origin_reaches_the_application_unchanged() {
    let (site, _) = shop().await;
    let (form, origin) = (format!("csrf={}", stand_in(&site).await), format!("http://{}", site.server.address));
    let proofs: [&[_]; 6] = [
        &[],
        &[("sec-fetch-site", "cross-site")],
        &[("sec-fetch-site", "same-site"), ("origin", &origin)],
        &[("sec-fetch-site", "none")],
        &[("origin", "http://other.test")],
        &[("origin", "null")],
    ];
    for proof in proofs {
        let before = site.asked.lock().len();
        assert_eq!(Browser::default().post(&site, &[proof, &[FORM]].concat(), form.clone()).await, None, "{proof:?}");
        assert_eq!(site.last().1, form);
        assert_eq!(site.asked.lock().len(), before + 1);
    }
}

#[tokio::test]
async fn a_stand_in_in_a_text_or_a_link_is_never_exchanged() {
    let (site, _) = shop().await;
    let token = stand_in(&site).await;
    assert_eq!(
        Browser::default()
            .post(&site, &[SAME_ORIGIN, FORM], format!("comment={token}&csrf={token}&more=csrf={token}"))
            .await,
        Some(1)
    );
    assert_eq!(String::from_utf8_lossy(&site.last().1).matches(&token).count(), 2);
    site.get(&format!("/remove?csrf={token}"), &[SAME_ORIGIN]).await;
    assert_eq!(site.last().0.uri.query().unwrap(), format!("csrf={token}"));
}

#[tokio::test]
async fn posted_text_cannot_pass_for_a_tokens_place() {
    let (site, shop) = shop().await;
    let fake = "<input name=\"csrf\" value=\"posted-by-a-user-to-look-like-a-token\">";
    *shop.posted.lock() = fake.into();
    let Seen(page, detail) = site.get("/page/1", &[]).await;
    assert!(detail == "stored" && page.contains(fake), "{page}");
    assert_eq!(
        Browser::default().post(&site, &[SAME_ORIGIN, FORM], format!("csrf={}", token_in(&page))).await,
        Some(1)
    );
}

#[tokio::test]
async fn a_planted_form_gets_no_token_of_a_visitor_who_has_a_session() {
    let (site, shop) = shop().await;
    let (token, mut visitor) = (stand_in(&site).await, Browser::default());
    let form = format!("csrf={token}");
    assert_eq!(visitor.post(&site, &[SAME_ORIGIN, FORM], form.clone()).await, Some(1));
    for value in [token.clone(), token.replacen('0', "&#48;", 1)] {
        *shop.posted.lock() = format!("<form method=post action=/add><input name='csrf' value='{value}'></form>");
        assert_eq!(visitor.post(&site, &[SAME_ORIGIN, FORM], form.clone()).await, None);
    }
    shop.posted.lock().clear();
    let elsewhere = site.request("POST", "/close-account", &[SAME_ORIGIN, FORM]).body(form);
    assert_eq!(visitor.send(elsewhere).await, ("", "method"));
}

#[tokio::test]
async fn opening_the_login_page_costs_no_hit_but_any_other_request_may_fill_the_session() {
    let (site, _) = shop().await;
    stand_in(&site).await;
    for (method, path) in [("POST", "/add"), ("GET", "/compare")] {
        let mut visitor = Browser::default();
        let token = token_in(&visitor.get(&site, "/login").await.0);
        assert_eq!(visitor.get(&site, "/page/1").await.1, "shared");
        assert_eq!(token_in(&visitor.get(&site, "/login").await.0), token, "the session is kept");
        assert!(!site.last().header("cookie").contains("rowfresh"));
        visitor.send(site.request(method, path, &[("x-csrf-token", &token)])).await;
        assert_eq!(visitor.get(&site, "/page/1").await.1, "route");
    }
}

#[tokio::test]
async fn a_mark_vouches_for_its_own_session_alone() {
    let (site, _) = shop().await;
    let (mut ann, mut bob) = (Browser::default(), Browser::default());
    ann.get(&site, "/login").await;
    bob.get(&site, "/login").await;
    bob.0.insert("rowfresh_blank".into(), ann.0["rowfresh_blank"].clone());
    assert_eq!(bob.get(&site, "/page/1").await.1, "route");
}

#[tokio::test]
async fn a_session_whose_cookie_is_renewed_keeps_its_pages_but_not_a_one_time_message() {
    let mapping = json!({"session_cookies": ["sid"], "strangers": {"renewed_cookies": ["sid"]}});
    let site = Site::start(mapping, json!({"session": "personal"}), "", |asked: &Asked| {
        let (name, rest) = asked.cookie("sid").split_once('.').unwrap_or((asked.0.uri.query().unwrap_or_default(), ""));
        let next = if asked.0.method == "POST" { "saved".into() } else { rand::random::<u64>().to_string() };
        html(
            format!("{name}{}", if rest == "saved" { ": saved" } else { "" }),
            &[("set-cookie", &format!("sid={name}.{next}"))],
        )
    })
    .await;
    for name in ["ann", "bob"] {
        let mut visitor = Browser::default();
        for _ in 0..2 {
            visitor.send(site.request("POST", &format!("/save?{name}"), &[])).await;
            assert_eq!(visitor.get(&site, "/page/1").await, (&*format!("{name}: saved"), "set-cookie"));
            for (path, detail) in [("/page/1", "stored"), ("/page/2", "stored"), ("/page/1", "personal")] {
                let before = visitor.0["sid"].clone();
                assert_eq!(visitor.get(&site, path).await, (name, detail));
                assert_eq!(visitor.0["sid"] == before, detail == "personal");
            }
        }
    }
}

/// A visitor's clicks, in a frame: two pages of the shop, a form, an upload by script from the old page, and a login.
const CLICKS: &str = r#"<iframe></iframe><script type="module">
    const frame = document.querySelector("iframe"), seen = [];
    const after = async (action) => {
        await new Promise((loaded) => { frame.onload = loaded; action(frame.contentDocument.forms[0]); });
        seen.push(frame.contentDocument.body.textContent);
    };
    await after(() => (frame.src = "/page/2"));
    await after(() => (frame.src = "/page/1"));
    const upload = new FormData(frame.contentDocument.forms[0]);
    upload.append("file", new Blob(["text"]));
    await after((form) => form.submit());
    seen.push((await fetch("/add", { method: "POST", body: upload })).status);
    await after(() => (frame.src = "/login"));
    await after((form) => { form.action = "/enter"; form.submit(); });
    document.title = seen.join(" / ");
</script>"#;

#[tokio::test]
async fn in_chromium_a_stranger_who_has_had_only_hits_fills_a_basket_and_logs_in() {
    let (site, _) = shop().await;
    for path in ["/page/1", "/page/2"] {
        site.get(path, &[]).await;
    }
    let page = browse(&format!("http://{}/clicks", site.server.address)).await;
    assert!(
        page.contains("<title>Basket: 0 / Basket: 0 / Basket: 1 / 200 / Basket: 2 / Basket: 2Hello</title>"),
        "{page}"
    );
    let responses = &site.overview().await["status"]["responses"];
    assert_eq!([&responses["shared"], &responses["exchanged"]], [2, 2]);
}

#[tokio::test]
async fn in_chromium_another_origin_cannot_use_the_stand_in() {
    let (site, shop) = shop().await;
    let (token, address) = (stand_in(&site).await, site.server.address);
    let attack = format!(
        r#"<form method="post" action="http://{address}/add" target="frame"><input name="csrf" value="{token}"></form>
        <iframe name="frame"></iframe><script type="module">
            const form = document.forms[0];
            await fetch(form.action, {{ method: "POST", mode: "no-cors", credentials: "include", body: new FormData(form) }});
            await new Promise((loaded) => {{ document.querySelector("iframe").onload = loaded; form.submit(); }});
        </script>"#
    );
    let other = Arc::new(crate::http::Script::default());
    other.answer(200, &[("content-type", "text/html")], &attack);
    browse(&format!("http://{}/", other.listen("127.0.0.1:0").await)).await;
    let posts = Vec::from_iter(site.asked.lock().iter().filter(|asked| asked.0.method == "POST").cloned());
    assert_eq!(posts.len(), 2);
    assert!(posts.iter().all(|post| String::from_utf8_lossy(&post.1).contains(&token)));
    assert!(shop.baskets.lock().values().all(|basket| *basket == 0));
}
