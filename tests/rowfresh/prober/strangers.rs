//! Applications that give every stranger a session or a token.

use std::{collections::BTreeSet, fs};

use axum::{
    http::StatusCode,
    response::{AppendHeaders, Html, IntoResponse, Response},
};
use mapping::{Anonymous, Session, Strangers};
use testkit::Daemon;

use super::{Asked, Db, Staging, drops, route, run, urls_of, why};

const TABLES: &str = "CREATE TABLE item (id INT PRIMARY KEY, title TEXT, idle TEXT);
    INSERT INTO item VALUES (1, 'Apple', ''), (2, 'Pear', ''), (3, 'Plum', '');
    CREATE TABLE visit (id CHAR(32) PRIMARY KEY, last TEXT)";

fn secret() -> String {
    format!("{:032x}", rand::random::<u128>())
}

/// Its sessions are rows of `visit`.
async fn page(db: Db, asked: Asked) -> Response {
    let (name, id) = asked.page();
    let (session, is_new) = (asked.cookie("sid").map_or_else(secret, str::to_owned), asked.cookie("sid").is_none());
    let mut cookies = Vec::from_iter(is_new.then(|| format!("sid={session}; Path=/; HttpOnly")));
    let set = |lines: Vec<String>| AppendHeaders(lines.into_iter().map(|line| ("set-cookie", line)));
    let last = db.text(&format!("SELECT last FROM visit WHERE id = '{session}'")).await;
    let row = db.rows(&format!("SELECT * FROM item WHERE id = {id}")).await.concat();
    let Some(title) = row.get(1) else {
        return (StatusCode::NOT_FOUND, set(cookies)).into_response();
    };
    let token: String = session.chars().rev().collect();
    let more = match name {
        "servlet" => format!("<a href=\"/{}\">", if is_new { format!(";jsessionid={session}") } else { String::new() }),
        "form" => format!("<form method=post><input type=hidden name=check value=\"{token}\"></form>"),
        "masked" => {
            cookies.push(format!("XSRF-TOKEN={}; Path=/; SameSite=Lax", secret()));
            format!("<meta name=\"csrf\" content=\"{}\">", secret())
        }
        "link" => format!("<a href=\"/add?t={token}\">"),
        "leaky" => format!("<input type=hidden name=sid value=\"{session}\">"),
        "history" => {
            cookies.push(format!("recent={id}; Path=/"));
            String::new()
        }
        "remembered" => db.text(&format!("REPLACE INTO visit VALUES ('{session}', 'Item {id}')")).await,
        "recent" => last,
        _ => String::new(),
    };
    (set(cookies), Html(format!("<h1>{title}</h1>{more}"))).into_response()
}

fn names(names: &BTreeSet<String>) -> Vec<&str> {
    names.iter().map(String::as_str).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn without_consent_the_prober_names_the_cookie_and_counts_the_pages_that_it_would_add() {
    let staging = Staging::new(&urls_of("servlet form link"), TABLES);
    let said = run(staging.probing("map", &staging.serve_requests(page).await.0), false).await;
    assert!(said.contains("--share-forms would add 4 pages"), "{said}");
    assert!(said.contains("sets the cookie `sid` and holds a new token in `check` for every stranger"), "{said}");
}

#[tokio::test(flavor = "multi_thread")]
async fn with_consent_blank_sessions_and_tokens_in_forms_are_shared_and_probed() {
    let staging = Staging::new(&urls_of("servlet form masked link leaky"), TABLES);
    let mapping = staging.map(&staging.serve_requests(page).await.0, &["--share-forms"]).await;
    for target in ["/servlet/3", "/form/3", "/masked/3"] {
        let shared = route(&mapping, target);
        assert!(shared.blank_session && shared.why.is_none() && shared.masks.is_empty(), "{shared:?}");
        let writes = ["item title id=3", "item idle id=3", "visit insert id=a"];
        assert_eq!(writes.map(|write| drops(&mapping, target, write)), [true, false, false], "{target}");
    }
    assert!(why(&mapping, "/link/3").contains("It is in a URL"));
    assert!(why(&mapping, "/leaky/3").contains("shows the value of the session cookie `sid`"));

    let strangers: &Strangers = mapping.strangers.as_ref().unwrap();
    assert_eq!((names(&strangers.sessions), names(&strangers.token_fields)), (vec!["sid"], vec!["check"]));
    assert_eq!(strangers.token_cookies["XSRF-TOKEN"].as_deref(), Some("Path=/; SameSite=Lax"));
    assert_eq!(strangers.token_places.len(), 2);
    assert!(strangers.token_page.as_ref().unwrap().starts_with("/masked/"));
    assert!(!regex::Regex::new("[0-9a-f]{20}").unwrap().is_match(&mapping.to_json()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_route_that_remembers_a_visit_is_shared_only_if_that_is_in_a_cookie_that_the_owner_drops() {
    let staging = Staging::new(&urls_of("history remembered recent"), TABLES);
    let (origin, _) = staging.serve_requests(page).await;
    let mapping = staging.map(&origin, &["--share-forms"]).await;
    assert!(why(&mapping, "/history/3").contains("--drop-cookie recent"));
    assert!(why(&mapping, "/remembered/3").contains("session, which then changes /recent/{n:int}"));

    let mapping = staging.map(&origin, &["--share-forms", "--drop-cookie", "recent"]).await;
    let kinds = ["/history/3", "/remembered/3", "/recent/3"].map(|target| route(&mapping, target).anonymous);
    assert_eq!(kinds, [Anonymous::Shared, Anonymous::Never, Anonymous::Shared]);
    assert_eq!(names(&mapping.strangers.unwrap().dropped_cookies), ["recent"]);
}

/// It keeps its session in the cookie, which is new with each page. With `is_strict`, only the latest value works.
async fn renewing(db: Db, asked: Asked, is_strict: bool) -> Response {
    let held = asked.cookie("state").and_then(|state| state.strip_prefix("member-")).unwrap_or_default();
    let is_latest = async || !db.rows(&format!("SELECT 1 FROM visit WHERE id = '{held}'")).await.is_empty();
    let is_login = !asked.header("content-type").is_empty();
    let is_member = is_login || (!held.is_empty() && (!is_strict || is_latest().await));
    let (next, title) = (secret(), db.text("SELECT title FROM item WHERE id = 1").await);
    if is_member && is_strict {
        db.rows(&format!("DELETE FROM visit WHERE id = '{held}'; INSERT INTO visit VALUES ('{next}', '')")).await;
    }
    let (kind, greeting) =
        if is_member { ("member", "Hello, dear Ann") } else { ("guest", "<form><input name=who></form>") };
    ([("set-cookie", format!("state={kind}-{next}; Path=/"))], Html(format!("<h1>{title}</h1>{greeting}")))
        .into_response()
}

#[tokio::test(flavor = "multi_thread")]
async fn members_pages_are_stored_in_spite_of_a_new_cookie_only_if_the_old_value_still_works() {
    let staging = Staging::new("/home", TABLES);
    staging.save("login.toml", "page = '/login'\nfields = { who = 'ann' }\ncheck = { contains = 'Hello' }");
    for (is_strict, session, renewed) in [(false, Session::Personal, &["state"][..]), (true, Session::Never, &[])] {
        let (origin, _) = staging.serve_requests(move |db, asked| renewing(db, asked, is_strict)).await;
        let mapping = staging.map(&origin, &["--share-forms", "--login", "login.toml"]).await;
        let strangers = mapping.strangers.as_ref().unwrap();
        assert_eq!((route(&mapping, "/home").session, &names(&strangers.renewed_cookies)[..]), (session, renewed));
        assert_eq!(names(&strangers.blank_pages), ["/login"]);
    }
}

/// A shop in plain PHP, with the defaults of `session_start()`.
const PHP: &str = r#"<?php
session_start();
$_SESSION['token'] ??= bin2hex(random_bytes(16));
if ($_SERVER['REQUEST_METHOD'] === 'POST') {
    if (!hash_equals($_SESSION['token'], $_POST['token'] ?? '')) { http_response_code(403); exit('Forged'); }
    $_SESSION['basket'] = ($_SESSION['basket'] ?? 0) + 1;
}
$db = new PDO('mysql:host=127.0.0.1;port=@PORT@;dbname=staging_copy', '@USER@', '@PASSWORD@');
$item = $db->query('SELECT * FROM item WHERE id = ' . (int) ($_GET['id'] ?? 0))->fetch();
if (!$item) { http_response_code(404); exit; }
?><html><body><h1><?= htmlspecialchars($item['title']) ?></h1><p>Basket: <?= $_SESSION['basket'] ?? 0 ?></p>
<form method="post"><input type="hidden" name="token" value="<?= $_SESSION['token'] ?>"></form></body></html>"#;

#[tokio::test(flavor = "multi_thread")]
async fn a_php_shop_with_sessions_is_served_from_the_cache_and_its_form_still_works() {
    let staging = Staging::new("/?id=1\n/?id=2", TABLES);
    let script = PHP.replace("@PORT@", &staging.database.port().to_string());
    let script = script.replace("@USER@", testkit::USER).replace("@PASSWORD@", testkit::PASSWORD);
    let php = Daemon::start(
        &["php", "-d", "session.save_path={dir}", "-q", "-S", "127.0.0.1:{port}", "{dir}/config"],
        &script,
    );
    let origin = format!("http://127.0.0.1:{}", php.port);
    staging.map(&origin, &["--share-forms"]).await;
    let path = fs::canonicalize(staging.folder.path().join("mapping.json")).unwrap();
    let settings = format!(
        "listen = '127.0.0.1:0'\norigin = '{origin}'\ndatabase = '{}'\nmapping = {path:?}\nmax_lag = '60s'",
        staging.url
    );
    let server = rowfresh::server::Server::start(rowfresh::config::Config::parse(&settings).unwrap()).await.unwrap();
    let url = format!("http://{}/?id=3", server.address);
    let browser = || reqwest::Client::builder().no_proxy().cookie_store(true).build().unwrap();
    let (ann, bob) = (browser(), browser());

    let shared = ann.get(&url).send().await.unwrap().text().await.unwrap();
    let hit = bob.get(&url).send().await.unwrap();
    assert!(crate::rig::detail(&hit) == "shared" && !hit.headers().contains_key("set-cookie"), "{hit:?}");
    let token = shared.split("value=\"").nth(1).unwrap().split('"').next().unwrap();
    let post =
        async |site| bob.post(&url).header("sec-fetch-site", site).form(&[("token", token)]).send().await.unwrap();
    assert_eq!(post("cross-site").await.status(), 403);
    assert_eq!(post("same-origin").await.status(), 200);
    for (visitor, basket) in [(&bob, "Basket: 1"), (&ann, "Basket: 0")] {
        assert!(visitor.get(&url).send().await.unwrap().text().await.unwrap().contains(basket), "{basket}");
    }
}
