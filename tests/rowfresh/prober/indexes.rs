//! Lists whose rows are chosen outside the database.

use axum::response::{IntoResponse, Response};
use mapping::Via;

use super::{Db, Staging, route};

const SHOP: &str = "CREATE TABLE item (id INT PRIMARY KEY, name TEXT, rating INT);
    INSERT INTO item VALUES (11, 'a', 1), (12, 'b', 2), (13, 'c', 3), (14, 'd', 4);
    CREATE TABLE price (item_id INT, amount INT); INSERT INTO price VALUES (11, 5), (12, 6), (13, 7), (14, 8);
    CREATE TABLE site (id INT PRIMARY KEY, picks TEXT); INSERT INTO site VALUES (1, '[12,14]')";

async fn shop(db: Db, target: String) -> Response {
    let picks = db.text("SELECT picks FROM site WHERE id = 1").await;
    let ids = match target.split_once('?').unwrap_or((&target, "")) {
        ("/search", "q=wide") => "11,13".into(),
        ("/search", "") => "13".into(),
        ("/search", _) => String::new(),
        ("/best", _) => db.text("SELECT id FROM item ORDER BY rating DESC LIMIT 2").await,
        ("/picks", _) => picks.replace(['[', ']'], ""),
        (_, query) => query.replace("ids=", ""),
    };
    let names = db.text(&format!("SELECT name FROM item WHERE id IN ({ids})")).await;
    (names + &db.text(&format!("SELECT amount FROM price WHERE item_id IN ({ids})")).await).into_response()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_list_from_an_index_watches_every_row_and_one_from_a_query_a_setting_or_the_url_does_not() {
    let staging = Staging::new("/search?q=wide\n/search\n/best\n/picks\n/compare?ids=11,13", SHOP);
    let mapping = staging.map(&staging.serve(shop).await.0, &[]).await;
    for (target, is_indexed) in [
        ("/search?q=wide", true),
        ("/search", true),
        ("/best", false),
        ("/picks", false),
        ("/compare?ids=11,13", false),
    ] {
        let route = route(&mapping, target);
        let unseen = route.depends.iter().filter(|each| each.via == Via::Cache && each.watch.rows.is_any());
        let fields = super::fields(unseen);
        let expected = ["item.id", "item.name", "item.rating", "price.amount", "price.item_id"];
        assert_eq!(Vec::from_iter(&fields), if is_indexed { &expected[..] } else { &[] }, "{target}");
        assert_eq!(route.lifetime, is_indexed.then_some(60), "{target}");
    }
    assert!(mapping.notes.concat().contains("as from a search index"));
}
