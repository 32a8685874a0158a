//! An application that keeps memos, their expiries and a stamp among its settings.

use axum::response::{IntoResponse, Response};
use mapping::{Change, Collation, RowChange, Value};

use super::{Db, Staging, drops};

const SHOP: &str =
    "CREATE TABLE item (id INT PRIMARY KEY, title TEXT); INSERT INTO item VALUES (1, 'a'), (2, 'b'), (3, 'c');
    CREATE TABLE zone (title TEXT); INSERT INTO zone VALUES ('north');
    CREATE TABLE setting (name VARCHAR(40) PRIMARY KEY, value TEXT, eager INT NOT NULL DEFAULT 0);
    INSERT INTO setting VALUES ('stamp', '1700000000', 1), ('last_run', '1700000000', 1), ('theme', 'plain', 1),
        ('look_plain', 'wide', 0), ('zones', '1700000000:north', 0), ('opens_99', '1700000000', 0),
        ('memo_closed', '', 0), ('memo_until_closed', '2000000000', 0),
        ('memo_count', '2', 0), ('memo_until_count', '2000000000', 0), ('memo_best', 'x', 0), ('memo_until_best', '2000000000', 0);
    CREATE TABLE stock (amount INT); INSERT INTO stock VALUES (2); CREATE TABLE prize (title TEXT); INSERT INTO prize VALUES ('x')";

async fn shop(db: Db, target: String) -> Response {
    let id: u32 = target.rsplit('/').next().unwrap().parse().unwrap_or(0);
    let eager = db.rows("SELECT name, value FROM setting WHERE eager = 1").await;
    let eager = |name: &str| eager.iter().find(|row| row[0] == name).map(|row| row[1].clone()).unwrap_or_default();
    let get = async |name: &str| db.text(&format!("SELECT value FROM setting WHERE name = '{name}'")).await;
    let set = async |name: &str, value: &str| {
        drop(db.rows(&format!("REPLACE INTO setting VALUES ('{name}', '{value}', 0)")).await)
    };
    // The keys of these depend on data, and on the page.
    let (look, opens) = (get(&format!("look_{}", eager("theme"))).await, get(&format!("opens_{id}")).await);
    let (mut title, until) = (get(&format!("memo_title_{id}")).await, get(&format!("memo_until_title_{id}")).await);
    if title.is_empty() || until.is_empty() {
        title = db.text(&format!("SELECT title FROM item WHERE id = {id}")).await;
        set(&format!("memo_title_{id}"), &title).await;
    }
    set(&format!("memo_until_title_{id}"), "2000000000").await;
    let zones = match get("zones").await.strip_prefix(&format!("{}:", eager("stamp"))) {
        Some(zones) => zones.to_owned(),
        None => db.text("SELECT title FROM zone").await,
    };
    // Both are computed for every page, and only one is shown.
    for (memo, source) in [("memo_count", "SELECT amount FROM stock"), ("memo_best", "SELECT title FROM prize")] {
        if db.rows(&format!("SELECT value FROM setting WHERE name = '{memo}'")).await.is_empty() {
            set(memo, &db.text(source).await).await;
        }
    }
    let best = get("memo_best").await;
    format!("{title} {look} {opens} {zones} {best} {}", get("memo_closed").await).into_response()
}

#[tokio::test(flavor = "multi_thread")]
async fn expiries_are_idle_by_family_and_a_page_depends_on_what_its_memos_hold_and_are_made_from() {
    let staging = Staging::new("/item/1\n/item/2\n/item/3", SHOP);
    let mapping = staging.map(&staging.serve(shop).await.0, &[]).await;
    let cases = [
        ("setting value name=memo_until_title_99 eager=0", false, "an expiry that staging never had"),
        ("setting value name=last_run eager=1", false, "a time, although other keys come from data"),
        ("setting value name=stamp eager=1", false, "a stamp"),
        ("zone title", true, "what the stamp's memo is made from"),
        ("setting value name=memo_title_99 eager=0", true, "what a memo holds"),
        ("setting delete name=memo_best eager=0", true, "a memo that is shown"),
        ("setting delete name=memo_count eager=0", false, "a memo that is only fetched"),
        ("setting value name=opens_99 eager=0", true, "a time that no probed page was handed"),
    ];
    for (write, expected, why) in cases {
        assert_eq!(drops(&mapping, "/item/99", write), expected, "{why}: {}", mapping.to_json());
    }
    let insertion = |name| {
        let (table, columns, new) =
            ("setting".into(), ["name".into()].into(), Some(vec![Value::text(name, Collation::Folding)]));
        Change::Row(RowChange { table, columns, old: None, new, changed: Vec::new(), undecoded: Vec::new() })
    };
    let are_memos = ["memo_title_99", "memo_closed", "look_plain"].map(|name| mapping.inserts_memo(&insertion(name)));
    assert_eq!(are_memos, [true, false, false], "{}", mapping.to_json());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_run_that_is_out_of_time_counts_all_that_it_has_not_tested() {
    let staging = Staging::new("/item/1\n/item/2\n/item/3", SHOP);
    let mapping = staging.map(&staging.serve(shop).await.0, &["--time-limit", "0s"]).await;
    assert!(drops(&mapping, "/item/99", "setting value name=last_run eager=1"));
    assert!(drops(&mapping, "/item/99", "item title id=99"));
    assert!(mapping.memos.is_empty() && mapping.notes.concat().contains("time ran out"), "{}", mapping.to_json());
}
