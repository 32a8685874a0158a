//! Learning live: writes that never change a page stop dropping it, until one does.

use serde_json::{Value, json};

use crate::rig::{Rig, mapping, until};

/// The route watches `item.stock` too, which no page shows unless the test says so in the footer.
async fn start(settings: &str) -> Rig {
    let (mut rig, mut file) = (Rig::start(settings).await, mapping());
    for route in [0, 2] {
        file["routes"][route]["depends"][0]["columns"] = json!(["name", "stock"]);
    }
    std::fs::write(rig.config.mapping.as_ref().unwrap(), file.to_string()).unwrap();
    rig.server.reload(rig.config.clone()).await.unwrap();
    rig
}

/// Stores an item's page, changes its stock, and says what the next request got.
async fn after_a_sale(rig: &Rig, id: u32) -> String {
    let page = format!("/item/{id}");
    rig.stored(&page).await;
    rig.write(format!("UPDATE item SET stock = stock - 1 WHERE id = {id}").leak()).await;
    let detail = rig.get(&page).await.1;
    rig.stored(&page).await;
    detail
}

async fn listed(rig: &Rig, list: &str) -> Value {
    rig.status().await["learning"][list].clone()
}

async fn teach(rig: &Rig) {
    for id in 1..=3 {
        assert_ne!(after_a_sale(rig, id).await, "shared");
    }
}

fn sales() -> Value {
    json!([{"route": "/item/{id:int}", "writes": {"table": "item", "kind": "update", "columns": ["stock"], "key": "#"}}])
}

#[tokio::test]
async fn nothing_is_learned_unless_the_owner_turns_it_on() {
    let rig = start("[learning]\nafter = 3").await;
    teach(&rig).await;
    assert_ne!(after_a_sale(&rig, 4).await, "shared");
    assert_eq!(rig.status().await["learning"], Value::Null);
}

#[tokio::test]
async fn a_trusted_write_keeps_shared_pages_of_its_route_and_no_other_write_does() {
    let rig = start("[learning]\nlive = true\nafter = 3\nwithin = '1h'").await;
    teach(&rig).await;
    assert_eq!(listed(&rig, "trusted").await, sales());
    assert_eq!(after_a_sale(&rig, 4).await, "shared");

    let own = [("cookie", "sid=1")];
    until(async || rig.get_with("/mine/5", &own).await.1 == "personal").await;
    rig.write("UPDATE item SET stock = 7 WHERE id = 5").await;
    assert_ne!(rig.get_with("/mine/5", &own).await.1, "personal");

    // The new name explains the difference, so sales only have to earn their trust again.
    rig.write("UPDATE item SET name = 'new' WHERE id = 4").await;
    assert_eq!(rig.get("/item/4").await.0, "new");
    rig.stored("/item/4").await;
    assert_eq!((listed(&rig, "trusted").await, listed(&rig, "ended").await), (json!([]), json!([])));
}

#[tokio::test]
async fn one_difference_shows_within_the_stated_time_and_ends_the_trust_for_good() {
    let folder = tempfile::tempdir().unwrap();
    let learning = "[learning]\nlive = true\nafter = 3\nwithin = '2s'";
    let rig = start(&format!("state_dir = {:?}\n{learning}", folder.path())).await;
    teach(&rig).await;
    rig.stored("/item/4").await;
    *rig.app.footer.lock() = " sold out".into();
    rig.write("UPDATE item SET stock = 0 - 5 WHERE id = 4").await;
    until(async || rig.get("/item/4").await.0 == "item 4 sold out").await;
    until(async || listed(&rig, "ended").await == sales()).await;

    let rig = rig.restart(async |_, _| {}).await;
    for id in 10..16 {
        assert_ne!(after_a_sale(&rig, id).await, "shared");
    }
    assert_eq!((listed(&rig, "trusted").await, listed(&rig, "ended").await), (json!([]), sales()));
}

#[tokio::test]
async fn a_page_that_may_no_longer_be_stored_is_a_difference_too() {
    let rig = start("[learning]\nlive = true\nafter = 3\nwithin = '2s'").await;
    teach(&rig).await;
    rig.stored("/item/4").await;
    rig.app.answer_with(&[("cache-control", "private")]);
    rig.write("UPDATE item SET stock = 0 - 5 WHERE id = 4").await;
    until(async || rig.get("/item/4").await.1 == "cache-control").await;
    until(async || listed(&rig, "ended").await == sales()).await;
}

#[test]
fn a_time_that_would_be_no_bound_is_refused() {
    let error = rowfresh::config::Config::parse("[learning]\nwithin = '2d'").err().unwrap();
    assert!(format!("{error:#}").contains("from 1s to 1h"), "{error:#}");
}
