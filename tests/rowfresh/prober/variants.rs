//! The headers, cookies and hosts that select a page.

use axum::{
    http::StatusCode,
    response::{AppendHeaders, Html, IntoResponse, Response},
};
use mapping::{
    Anonymous, Mapping, Misfit,
    variation::{Input, Variation},
};

use super::{Asked, Db, Staging, drops, route, urls_of, why};

const TABLES: &str = "CREATE TABLE item (id INT PRIMARY KEY, title TEXT, short TEXT, idle TEXT);
    INSERT INTO item VALUES (1, 'Apple', 'A', ''), (2, 'Pear', 'P', ''), (3, 'The fruit of the month', 'F', '');
    CREATE TABLE other_item AS SELECT * FROM item;
    CREATE TABLE translation (item INT, language CHAR(2), words TEXT)";

async fn page(db: Db, asked: Asked) -> Response {
    let (name, id) = asked.page();
    let table = if asked.header("host") == "two.test" { "other_item" } else { "item" };
    let row = db.rows(&format!("SELECT * FROM {table} WHERE id = {id}")).await.concat();
    let [_, title, short, _] = &row[..] else { return StatusCode::NOT_FOUND.into_response() };
    let mut languages = asked.header("accept-language").split(',').filter_map(|tag| tag.get(..2));
    let mut headers = Vec::new();
    let more = match name {
        "device" if asked.header("user-agent").contains("Mobile") => short.clone(),
        "best" if languages.find(|tag| ["en", "de"].contains(tag)) == Some("de") => "Hallo".into(),
        "untranslated" if asked.header("accept-language").starts_with("fr") => {
            db.text(&format!("SELECT words FROM translation WHERE item = {id} AND language = 'fr'")).await
        }
        "fragment" if !asked.header("hx-request").is_empty() => return Html(title.clone()).into_response(),
        "office" if asked.header("x-forwarded-for").starts_with("10.") => "Staff".into(),
        "banner" if asked.cookie("CookieConsent").is_none() => "Cookies?".into(),
        "back" if asked.header("referer").contains("/featured/") => "Back to the feature".into(),
        "featured" => db.text("SELECT title FROM item WHERE id = 3").await,
        "declared" => {
            headers.push(("vary", "User-Agent, X-Theme"));
            String::new()
        }
        "polyglot" => {
            headers.extend(asked.cookie("lang").is_none().then_some(("set-cookie", "lang=en")));
            asked.cookie("lang").filter(|language| *language == "de").unwrap_or("en").to_owned()
        }
        "moved" => return (StatusCode::SEE_OTHER, [("set-cookie", "seen=yes")]).into_response(),
        _ => String::new(),
    };
    let body = format!("<html><body><h1 class=\"title\">{title}</h1><p>{more}</p></body></html>");
    (AppendHeaders(headers), Html(body)).into_response()
}

async fn mapped(urls: &str, flags: &[&str]) -> Mapping {
    let staging = Staging::new(urls, TABLES);
    staging.map(&staging.serve_requests(page).await.0, flags).await
}

/// The one input that a route varies on.
fn variation<'a>(mapping: &'a Mapping, target: &str) -> &'a Variation {
    let [only] = &route(mapping, target).varies[..] else { panic!("{:?}", route(mapping, target)) };
    only
}

#[tokio::test(flavor = "multi_thread")]
async fn a_route_varies_on_just_the_headers_that_move_it_and_depends_on_what_each_variant_shows() {
    let mapping = mapped(&urls_of("plain device fragment declared"), &[]).await;
    assert!(mapping.requests_varied && mapping.hosts.is_empty() && route(&mapping, "/plain/1").varies.is_empty());
    let devices = &variation(&mapping, "/device/1").groups;
    assert_eq!((devices.len(), &*devices[0][0]), (2, "chrome"));
    assert_eq!(devices[1], ["iphone", "android", "ipad"]);
    assert_eq!(variation(&mapping, "/fragment/1").input, Input::Header("hx-request".into()));
    assert_eq!(variation(&mapping, "/declared/1").input, Input::Header("x-theme".into()));

    let dropped = |target, column| drops(&mapping, target, &format!("item {column} id=9"));
    assert!(dropped("/device/9", "short") && !dropped("/plain/9", "short"));
    assert!(!dropped("/device/9", "idle") && !dropped("/device/8", "short"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_with_a_link_back_to_one_route_is_plain_for_visitors_from_the_others() {
    let mapping = mapped(&urls_of("plain featured back"), &[]).await;
    let [back, plain] = ["/back/1", "/plain/1"].map(|target| route(&mapping, target).route.to_string());
    assert_eq!(variation(&mapping, "/back/1").groups, [["", &back, &plain]]);
    assert!(route(&mapping, "/plain/1").varies.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_language_is_listed_only_if_it_decides_the_page_even_where_staging_lacks_the_translation() {
    let mapping = mapped(&urls_of("best untranslated"), &[]).await;
    let choose = |target, sent| variation(&mapping, target).choose(Some(sent));
    assert_eq!(choose("/best/1", "en-GB,de;q=0.5").value.unwrap(), "en-US,en;q=0.9");
    assert_eq!(choose("/best/1", "de,en;q=0.5").value.unwrap(), "de-DE,de;q=0.9");
    assert_eq!(choose("/best/1", "ja,de;q=0.5").value.unwrap(), "ja,de;q=0.5");
    assert_eq!(choose("/untranslated/1", "fr,en;q=0.5").value.unwrap(), "fr-FR,fr;q=0.9");
    assert!(drops(&mapping, "/untranslated/9", "translation insert item=9 language=fr"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cookie_that_moves_a_page_selects_it_and_one_that_moves_none_is_idle() {
    let mapping = mapped(&urls_of("polyglot banner moved"), &[]).await;
    assert_eq!(route(&mapping, "/polyglot/1").anonymous, Anonymous::Shared);
    let choose = |sent| variation(&mapping, "/polyglot/1").choose(sent).value;
    assert_eq!([None, Some("en"), Some("de")].map(choose), [None, Some("en".into()), Some("de".into())]);
    assert_eq!(variation(&mapping, "/banner/1").input, Input::Cookie("CookieConsent".into()));
    assert_eq!(Vec::from_iter(&mapping.idle_cookies), ["seen"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_that_follows_the_visitors_address_is_not_shared() {
    let mapping = mapped(&urls_of("plain office"), &[]).await;
    assert_eq!(route(&mapping, "/office/1").anonymous, Anonymous::Never);
    assert!(why(&mapping, "/office/1").contains("address in `x-forwarded-for`"));
}

#[tokio::test(flavor = "multi_thread")]
async fn each_hosts_own_table_is_a_dependency_by_row() {
    let mapping = mapped(&urls_of("plain"), &["--host", "One.test", "--host", "two.test"]).await;
    assert_eq!(mapping.hosts, ["one.test", "two.test"]);
    for table in ["item", "other_item"] {
        let writes = ["title id=9", "title id=8", "idle id=9"];
        assert_eq!(writes.map(|write| drops(&mapping, "/plain/9", &format!("{table} {write}"))), [true, false, false]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_frame_holds_the_template_and_none_of_stagings_data() {
    let mapping = mapped("/featured/1\n/featured/2\n/featured/3", &[]).await;
    let frame = route(&mapping, "/featured/1").frame.as_ref().unwrap();
    let misfit = |body: &str| frame.misfit("text/html", body.as_bytes());
    assert_eq!(misfit("<html><body><h1 class=\"title\">Live</h1><p>Another</p></body></html>"), None);
    assert_eq!(misfit("<html><body>Cannot connect</body></html>"), Some(Misfit::Unlike));
    assert!(frame.marks.iter().all(|mark| !mark.contains("fruit")), "{frame:?}");
}
