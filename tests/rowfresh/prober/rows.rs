use std::time::{SystemTime, UNIX_EPOCH};

use axum::{
    http::StatusCode,
    response::{IntoResponse, Redirect, Response},
};

use rowfresh::{config::Config, server::Server};

use super::{Db, Staging, drops};
use crate::rig::{client, seen};

const BLOG: &str = "CREATE TABLE post (id INT PRIMARY KEY AUTO_INCREMENT, slug VARCHAR(20), status VARCHAR(9) NOT NULL,
        title VARCHAR(20), body VARCHAR(20), memo VARCHAR(20));
    INSERT INTO post SELECT seq, CONCAT('story-', seq), 'live', CONCAT('t', seq), CONCAT('b', seq), 'm'
        FROM (SELECT 1 AS seq UNION SELECT 2 UNION SELECT 3 UNION SELECT 4 UNION SELECT 5 UNION SELECT 6 UNION SELECT 7
            UNION SELECT 8 UNION SELECT 9) AS numbers;
    CREATE TABLE moved (slug VARCHAR(20), target VARCHAR(20));
    CREATE TABLE meta (id INT PRIMARY KEY AUTO_INCREMENT, post_id INT, meta_key VARCHAR(20) NOT NULL, meta_value TEXT);
    INSERT INTO meta (post_id, meta_key, meta_value) VALUES (1, 'views', '3'), (5, 'image', 'a.png'), (1, 'layout', '{}');
    CREATE TABLE setting (name VARCHAR(20) PRIMARY KEY, value TEXT);
    INSERT INTO setting VALUES ('currency', 'EUR'), ('pinned', '[]'), ('jobs', '[1]'), ('last_run', '1700000000'),
        ('css', 'made'), ('gated', '5');
    CREATE TABLE rate (currency VARCHAR(4), factor INT); INSERT INTO rate VALUES ('EUR', 1), ('USD', 2)";

/// Lists ids and then fetches their rows, keeps settings and a cache in a table, and redirects old slugs.
async fn blog(db: Db, target: String) -> Response {
    let slug = target.rsplit('/').next().unwrap();
    let settings = db.rows("SELECT name, value FROM setting").await;
    let setting = |name: &str| settings.iter().find(|row| row[0] == name).map(|row| row[1].clone());
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    for (name, value) in [("jobs", format!("[{now}]")), ("css", "made".into())] {
        if setting(name).is_none() {
            db.rows(&format!("INSERT INTO setting VALUES ('{name}', '{value}')")).await;
        }
    }
    let Some(post) = db.rows(&format!("SELECT * FROM post WHERE slug = '{slug}'")).await.pop() else {
        return match &*db.text(&format!("SELECT target FROM moved WHERE slug = '{slug}'")).await {
            "" => StatusCode::NOT_FOUND.into_response(),
            target => Redirect::permanent(target).into_response(),
        };
    };
    let ids = db.text("SELECT id FROM post WHERE status = 'live' ORDER BY id DESC LIMIT 2").await;
    let latest = db.rows(&format!("SELECT * FROM post WHERE id IN ({ids})")).await;
    let meta = db.rows(&format!("SELECT meta_key, meta_value FROM meta WHERE post_id = {}", post[0])).await;
    let image = meta.iter().find(|row| row[0] == "image").map(|row| &row[1]);
    let currency = setting("currency").unwrap_or_default();
    let rate = db.text(&format!("SELECT factor FROM rate WHERE currency = '{currency}'")).await;
    let (titles, css) = (Vec::from_iter(latest.iter().map(|row| &row[3])), setting("css").unwrap_or("made".into()));
    format!("{} {} {image:?} {titles:?} {rate} {css}", post[3], post[4]).into_response()
}

#[tokio::test(flavor = "multi_thread")]
async fn dependencies_are_narrowed_by_parameters_constants_and_keys_but_never_by_data() {
    let staging = Staging::new("/post/story-1\n/post/story-2\n/post/story-3", BLOG);
    let ((origin, _), before) = (staging.serve(blog).await, staging.state());
    let mapping = staging.map(&origin, &[]).await;
    assert_eq!(staging.state(), before);
    let cases = [
        ("post body id=70 slug=new-one status=live", true, "its own text"),
        ("post body id=71 slug=other status=live", false, "another's text"),
        ("post memo id=70 slug=new-one status=live", false, "an unused column"),
        ("post title id=71 slug=other status=live", true, "the ids of the latest posts came from data"),
        ("post body id=71 slug=other status=embedded", true, "a kind of row that staging lacks"),
        ("post insert id=72 slug=other status=draft", false, "a new row outside the constant"),
        ("post insert id=72 slug=other status=live", true, "a new row inside it"),
        ("post insert id=72 slug=new-one status=draft", true, "the row for want of which it was a 404"),
        ("moved insert slug=new-one", true, "a table that only a 404 reads"),
        ("moved insert slug=other", false, "another URL's redirect"),
        ("rate factor currency=USD", true, "'EUR' came from a setting"),
        ("meta meta_value meta_key=views", false, "an idle key"),
        ("meta insert meta_key=image", true, "a key that no probed post has"),
        ("meta meta_value meta_key=layout", true, "a serialised value"),
        ("meta insert meta_key=unheard_of", true, "a key that staging lacks"),
        ("setting value name=jobs", false, "what the application writes anew"),
        ("setting value name=last_run", false, "a time"),
        ("setting value name=pinned", true, "a setting that no mutation can guess"),
        ("setting value name=gated", true, "a setting that matters only with another"),
        ("setting value name=css", true, "a cached value"),
    ];
    for (write, expected, why) in cases {
        assert_eq!(drops(&mapping, "/post/new-one", write), expected, "{why}: {}", mapping.to_json());
    }
    assert_eq!(Vec::from_iter(mapping.renewed.iter().map(|watch| watch.rows.to_string())), ["name = 'css'"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_id_inside_a_slug_can_name_a_row_that_is_yet_to_come() {
    let staging = Staging::new("/post/1-a\n/post/2-b", BLOG);
    let page = async |db: Db, target: String| {
        let id: u32 = target["/post/".len()..].split('-').next().unwrap().parse().unwrap_or(0);
        let count = db.text("SELECT COUNT(*) FROM post WHERE status = 'live'").await;
        (db.text(&format!("SELECT title FROM post WHERE id = {id}")).await + &count).into_response()
    };
    let mapping = staging.map(&staging.serve(page).await.0, &["--route", "/post/{name}"]).await;
    assert!(drops(&mapping, "/post/70-c", "post insert id=70 status=draft"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_parameter_is_found_inside_a_path_and_what_a_request_tells_is_no_constant() {
    let tables = "CREATE TABLE page (path VARCHAR(20), host VARCHAR(20), words TEXT);
        INSERT INTO page VALUES ('/doc/a/', 'staging.test', 'A'), ('/doc/b/', 'staging.test', 'B');
        CREATE TABLE phrase (language CHAR(2), words TEXT); INSERT INTO phrase VALUES ('en', 'Hello');
        CREATE TABLE fact (name VARCHAR(9), value TEXT); INSERT INTO fact VALUES ('a', 'A'), ('b', 'B'), ('when', '1700000000')";
    let staging = Staging::new("/doc/a/\n/doc/b/\n/hello\n/fact/a\n/fact/b", tables);
    let page = async |db: Db, target: String| match &*target {
        _ if target.starts_with("/fact/") => db
            .text(&format!("SELECT value FROM fact WHERE name = '{}'", &target["/fact/".len()..]))
            .await
            .into_response(),
        "/hello" => {
            let words = db.text("SELECT words FROM phrase WHERE language = 'en'").await;
            ([("vary", "Accept-Language")], words).into_response()
        }
        _ => db
            .text(&format!("SELECT words FROM page WHERE path = '{target}' AND host = 'staging.test'"))
            .await
            .into_response(),
    };
    let mapping = staging.map(&staging.serve(page).await.0, &["--host", "staging.test:81"]).await;
    let dropped = ["/doc/c/", "/doc/d/"].map(|page| drops(&mapping, page, "page words path=/doc/c/ host=live.test"));
    assert_eq!(dropped, [true, false]);
    assert!(drops(&mapping, "/hello", "phrase words language=de"));
    assert!(drops(&mapping, "/fact/when", "fact value name=when"), "a key that the URL chooses is never idle");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rows_children_are_narrowed_to_the_id_of_its_slug_but_ids_that_run_in_step_are_not() {
    let tables = "CREATE TABLE Product (id INT PRIMARY KEY, slug VARCHAR(20), brand INT);
        INSERT INTO Product VALUES (1, 'red-hat', 1), (2, 'blue-hat', 2), (3, 'old-hat', 3);
        CREATE TABLE review (product INT, words TEXT); INSERT INTO review SELECT id, slug FROM Product;
        CREATE TABLE brand (id INT PRIMARY KEY, title TEXT); INSERT INTO brand SELECT id, slug FROM Product";
    let staging = Staging::new("/p/red-hat\n/p/blue-hat\n/p/old-hat", tables);
    let page = async |db: Db, target: String| {
        let product = db
            .rows(&format!("SELECT id, brand FROM Product WHERE slug = '{}' ORDER BY id", &target["/p/".len()..]))
            .await;
        let Some([id, brand]) = product.first().map(Vec::as_slice) else {
            return StatusCode::NOT_FOUND.into_response();
        };
        let reviews = db.text(&format!("SELECT words FROM review WHERE product = {id}")).await;
        format!("{reviews} {}", db.text(&format!("SELECT title FROM brand WHERE id = {brand}")).await).into_response()
    };
    let ((origin, _), before) = (staging.serve(page).await, staging.state());
    let mapping = staging.map(&origin, &[]).await;
    assert_eq!(staging.state(), before);

    let settings = format!(
        "listen = '127.0.0.1:0'\nadmin = 'off'\norigin = '{origin}'\ndatabase = '{}'\nmapping = {:?}",
        staging.url,
        staging.folder.path().join("mapping.json")
    );
    let mut server = Server::start(Config::parse(&settings).unwrap()).await.unwrap();
    let (client, url) = (client().build().unwrap(), format!("http://{}/p/new-hat", server.address));
    let steps = [
        ("INSERT INTO Product VALUES (9, 'new-hat', 1); INSERT INTO review VALUES (9, 'a')", "a red-hat", "stored"),
        ("UPDATE review SET words = 'other' WHERE product = 1", "a red-hat", "shared"),
        ("INSERT INTO review VALUES (9, 'b')", "a,b red-hat", "stored"),
        ("UPDATE brand SET title = 'Red' WHERE id = 1", "a,b Red", "stored"),
        ("UPDATE Product SET id = 8 WHERE id = 9", " Red", "stored"),
        ("INSERT INTO review VALUES (8, 'c')", "c Red", "stored"),
        // With two rows for the slug, either may be the page's.
        ("INSERT INTO Product VALUES (7, 'new-hat', 1)", " Red", "stored"),
        ("INSERT INTO review VALUES (7, 'd')", "d Red", "stored"),
    ];
    for (write, body, reason) in steps {
        staging.sql(write);
        client.post(&url).send().await.unwrap();
        assert_eq!(seen(client.get(&url)).await, (body, reason), "{write}: {}", mapping.to_json());
    }

    staging.save("mapping.json", mapping.to_json().replace("\"Product\"", "\"Gone\""));
    server.reload(Config::parse(&settings).unwrap()).await.unwrap();
    let url = url.replace("new-hat", "blue-hat");
    assert_eq!([seen(client.get(&url)).await.1, seen(client.get(&url)).await.1], ["stored", "shared"]);
    staging.sql("INSERT INTO review VALUES (3, 'e')");
    client.post(&url).send().await.unwrap();
    assert_eq!(seen(client.get(&url)).await.1, "stored", "a page whose lookup failed watches every row");
}
