//! What a personal page fetches and does not use.

use axum::response::{IntoResponse, Response};

use super::{Asked, Db, Staging, fields, route};

const CLUB: &str = "CREATE TABLE member (id INT PRIMARY KEY, name TEXT, epoch INT, visits INT, note TEXT);
    INSERT INTO member VALUES (1, 'ann', 1, 0, 'a'), (2, 'bob', 1, 0, 'b')";

/// A session holds the member's epoch, and ends when that changes.
async fn club(db: Db, asked: Asked) -> Response {
    let row = db.rows("SELECT name, epoch, visits, note FROM member WHERE id = 1").await.concat();
    let [name, epoch, ..] = &row[..] else { return "Nobody".into_response() };
    let session = format!("session-of-epoch-{epoch}");
    match asked.page().0 {
        "login" if asked.header("content-type").is_empty() => {
            axum::response::Html("<form method=post><input name=who></form>").into_response()
        }
        "login" => ([("set-cookie", format!("sid={session}"))], "Hello").into_response(),
        _ if asked.cookie("sid") == Some(&session) => format!("Hello {name}").into_response(),
        _ => "Please log in".into_response(),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_personal_page_keeps_what_it_shows_and_what_would_end_its_session() {
    let staging = Staging::new("/account", CLUB);
    staging.save("login.toml", "page = '/login'\nfields = { who = 'ann' }\ncheck = { contains = 'Hello' }");
    let mapping = staging.map(&staging.serve_requests(club).await.0, &["--login", "login.toml"]).await;
    let account = route(&mapping, "/account");
    let kept = fields(account.session_depends.iter().filter(|each| each.watch.rows.is_any()));
    assert_eq!(Vec::from_iter(kept), ["member.epoch", "member.id", "member.name"], "{}", mapping.to_json());
    let unused = account.session_unused.iter().flat_map(|unused| unused.columns.iter().flatten());
    assert_eq!(Vec::from_iter(unused.map(|name| &**name)), ["note", "visits"]);
    assert!(!account.session_reads.is_empty());
}
