use std::{io::Write, sync::Arc};

use axum::{
    Router,
    extract::Request,
    http::StatusCode,
    response::{Html, IntoResponse},
};
use parking_lot::Mutex;

use super::{Db, Staging, said};

#[test]
fn urls_that_only_look_alike_stay_apart() {
    let urls = "/cart /about /info-1/ /info-2/ /2024/01/a/ /2023/12/b/ /tag/x/ /tag/y/ /comments/feed/ /?s=a /?p=1 \
                /i.php?action=view&id=1 /i.php?id=2&action=view /i.php?action=edit&id=1 \
                /u/a/posts /u/b/posts /u/c/posts /u/d/posts";
    let routes = prober::routes::group(&urls.split(' ').map(str::to_owned).collect());
    let expected = "/?p={p:int} /?s={s} /about /cart /comments/feed/ /i.php?action=edit&id={id:int} \
                    /i.php?action=view&id={id:int} /tag/{slug}/ /u/{slug}/posts /{n:int}/{n2:int}/{slug}/ /{slug}/";
    assert_eq!(routes.keys().map(|route| route.as_str()).collect::<Vec<_>>().join(" "), expected);
}

const LINKS: &str = r#"<a href=/a/1></a><a href="http://staging.test/a/2#top"></a><a href="/b?utm_source=x"></a>
    <a href=/logout></a><a href="/x?action=frob"></a><a href=/a/1/delete></a><a href=/y rel=nofollow></a>
    <a href=/z data-method=post></a><a href=/logo.PNG></a><a href=http://other.invalid/c></a><a href=mailto:a@b></a>
    <link rel=alternate type=application/json+oembed href=/embed><a href=/b>Good news</a>
    <form action=/find><input type=search name=q><input type=hidden name=in value=all></form>
    <form action=/join method=POST><input name=mail></form><form action=/in><input name=a><input name=b></form>"#;

#[tokio::test(flavor = "multi_thread")]
async fn pages_come_from_lists_logs_sitemaps_and_links() {
    let staging = Staging::new("", "CREATE TABLE item (id INT)");
    let asked = Arc::new(Mutex::new(Vec::new()));
    let record = asked.clone();
    let page = async move |request: Request| {
        record.lock().push(format!("{} {}", request.method(), request.uri()));
        let has = |name: &str, value: &str| request.headers().get(name).is_some_and(|given| given == value);
        match request.uri().path() {
            _ if !has("host", "staging.test") || !has("authorization", "Basic a2V5") => {
                StatusCode::UNAUTHORIZED.into_response()
            }
            "/robots.txt" => "User-agent: *\r\nSITEMAP: https://live.test/index.xml\r\n".into_response(),
            "/index.xml" => "<sitemapindex><loc>https://live.test/one.xml</loc></sitemapindex>".into_response(),
            "/one.xml" => "<urlset><url><loc>https://live.test/s?a=1&amp;b=x</loc></url></urlset>".into_response(),
            _ => Html(LINKS).into_response(),
        }
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, Router::new().fallback(page)).into_future());
    let plan = async |flags: &[&str]| {
        let mut command = staging.prober(&["map", "--dry-run", "--origin", &origin, "--host", "staging.test"]);
        said(&command.env("PROBER_HEADERS", "Authorization: Basic a2V5").args(flags).output().await.unwrap())
    };
    let routes = |plan: &str| Vec::from_iter(plan.lines().filter_map(|line| line.strip_prefix("route "))).join(" | ");

    let found =
        "/: 1 URLs | /a/{n:int}: 2 URLs | /b: 1 URLs | /find?in={in}&q={q}: 2 URLs | /s?a={a:int}&b={b}: 1 URLs";
    assert_eq!(routes(&plan(&["--crawl"]).await), found);
    let targets = "/ /robots.txt /index.xml /one.xml /a/1 /a/2 /b /find?q=Good&in=all /find?q=news&in=all /s?a=1&b=x";
    assert_eq!(*asked.lock(), Vec::from_iter(targets.split(' ').map(|target| format!("GET {target}"))));
    assert_eq!(routes(&plan(&["--sitemap", "/index.xml"]).await), "/s?a={a:int}&b={b}: 1 URLs");

    let mut log = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    let requests = [
        "a GET /p/1 200",
        "a GET /p/2 304",
        "a GET /gone 404",
        "a POST /form 200",
        "a GET /s.css?v=1 200",
        "a GET /reset?token=abc 200",
        "a GET /q?k=1&k=2 200",
        "b GET /other 200",
    ];
    for request in requests {
        let [host, method, target, status] = Vec::from_iter(request.split(' '))[..] else { unreachable!() };
        writeln!(
            log,
            "{host}.test:80 ::1 - - [01/Jan/2024:10:00:00 +0000] \"{method} {target} HTTP/1.1\" {status} 1\n?"
        )
        .unwrap();
    }
    staging.save("log.gz", log.finish().unwrap());
    assert!(plan(&["--access-log", "log.gz"]).await.contains("such as a.test, b.test; choose one with --site"));
    let chosen = plan(&["--access-log", "log.gz", "--site", "A.test", "--route", "/p/{id}"]).await;
    assert_eq!(routes(&chosen), "/p/{id}: 2 URLs");
    let left_out = "1 of other hosts; 1 of static files; 1 that look like actions; 1 that no route can spell";
    assert!(chosen.contains(left_out) && chosen.contains("Skipped 8 lines"), "{chosen}");

    for (list, flags, fault) in [
        ("/\nhttpd.conf", &[][..], "line 2: expected one /path"),
        ("http://a.test/\nhttps://b.test/", &[], "several hosts"),
        ("/", &["--route", "/absent/{id}"], "no URL fits --route"),
    ] {
        staging.save("urls.txt", list);
        assert!(plan(&[&["--urls", "urls.txt"], flags].concat()).await.contains(fault), "{fault}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn urls_that_a_split_route_leaves_unsurveyed_are_counted() {
    let urls: String = (0..26).map(|at| format!("/help/topic{}\n", char::from(b'a' + at))).collect();
    let staging = Staging::new(&urls, "CREATE TABLE note (words TEXT)");
    let page = async |db: Db, _| db.text("SELECT words FROM note").await.into_response();
    let mapping = staging.map(&staging.serve(page).await.0, &[]).await;
    assert_eq!(mapping.routes.len(), 24);
    assert!(mapping.notes[0].contains("2 that only looked like one route"), "{:?}", mapping.notes);
}
