//! Columns that one part of a page uses, and another only fetches.

use axum::response::IntoResponse;
use mysql_async::{Conn, Opts, OptsBuilder, prelude::Queryable};

use super::{Asked, Staging, route, urls_of};

const BLOG: &str = "CREATE TABLE post (id INT PRIMARY KEY, place INT, writer_id INT);
    INSERT INTO post VALUES (1, 2, 11), (2, 3, 12), (3, 9, 13), (4, 1, 14);
    CREATE TABLE writer (id INT PRIMARY KEY, name TEXT, town TEXT);
    INSERT INTO writer VALUES (11, 'a', 'e'), (12, 'b', 'f'), (13, 'c', 'g'), (14, 'd', 'h')";

/// A post shows its writer's name and town, and a sidebar only the town of another. Under `/footed`, a footer then shows
/// a third writer in full.
async fn post(database: Opts, asked: Asked) -> axum::response::Response {
    let ((name, id), mut connection) = (asked.page(), Conn::new(database).await.unwrap());
    let mut writer_of = async |post: &str| {
        let id = connection.query_first::<Option<i64>, _>(format!("SELECT writer_id FROM post {post}")).await;
        let sql = format!("SELECT name, town FROM writer WHERE id = {}", id.unwrap().flatten().unwrap_or(0));
        connection.query_first::<(Option<String>, Option<String>), _>(sql).await.unwrap().unwrap_or_default()
    };
    let own = writer_of(&format!("WHERE place + 0 = {}", id + 1)).await;
    let (_, town) = writer_of("ORDER BY place DESC LIMIT 1").await;
    let footer = if name == "footed" { writer_of("ORDER BY place LIMIT 1").await } else { (None, None) };
    format!("{own:?} {town:?} {footer:?}").into_response()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_column_is_unused_of_one_fetch_unless_a_later_one_uses_it() {
    let staging = Staging::new(&urls_of("post footed"), BLOG);
    let database = Opts::from(OptsBuilder::from_opts(Opts::from_url(&staging.url).unwrap()).prefer_socket(false));
    let mapping =
        staging.map(&staging.serve_requests(move |_, asked| post(database.clone(), asked)).await.0, &[]).await;
    let unused = |target| {
        let entries = route(&mapping, target).unused_on.values().flatten();
        Vec::from_iter(
            entries.flat_map(|each| each.columns.iter().flatten().map(|column| format!("{}.{column}", each.table))),
        )
    };
    assert_eq!(unused("/post/1"), ["writer.name"], "{}", mapping.to_json());
    assert_eq!(unused("/footed/1"), [""; 0]);
}
