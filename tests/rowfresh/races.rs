//! Commits that are logged before they are visible, and streams that fail, as a visitor sees them.

use rowfresh::server::Server;
use testkit::{Database, Relay};

use crate::rig::{Rig, until};

/// Fetches item 1 until the cache no longer answers for it.
async fn until_not_a_hit(rig: &Rig) {
    until(async || rig.get("/item/1").await.1 != "shared").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fill_between_a_commits_event_and_its_visibility_is_not_stored() {
    let database = Database::start_with_semi_sync();
    let rig = Rig::start_on(&database, "max_lag = '60s'").await;
    let writes = [
        ("DO 0", "UPDATE item SET name = 'plain' WHERE id = 1", "item 1", "plain"),
        (
            "XA START 'x'; UPDATE item SET name = 'xa' WHERE id = 1; XA END 'x'; XA PREPARE 'x'",
            "XA COMMIT 'x'",
            "plain",
            "xa",
        ),
    ];
    for (prepare, commit, old, new) in writes {
        let mut writer = rig.app.pool.acquire().await.unwrap();
        sqlx::raw_sql(prepare).execute(&mut *writer).await.unwrap();
        rig.stored("/item/1").await;
        database.hold_commits();
        let visit = async {
            until_not_a_hit(&rig).await;
            assert_eq!(rig.get("/item/1").await, (old, "overtaken"));
            rig.stored("/item/2").await;
            database.release_commits();
        };
        tokio::join!(sqlx::raw_sql(commit).execute(&mut *writer), visit).0.unwrap();
        rig.stored("/item/1").await;
        assert_eq!(rig.get("/item/1").await.0, new);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_starts_while_a_commit_is_held_serves_the_new_row_afterwards() {
    let database = Database::start_with_semi_sync();
    let mut rig = Rig::start_on(&database, "").await;
    database.hold_commits();
    let pool = rig.app.pool.clone();
    let write =
        tokio::spawn(async move { sqlx::query("UPDATE item SET name = 'new' WHERE id = 1").execute(&pool).await });
    tokio::task::block_in_place(|| database.await_held_commit());
    rig.server = Server::start(rig.config.clone()).await.unwrap();
    assert_eq!(rig.get("/item/1").await.0, "item 1");
    database.release_commits();
    write.await.unwrap().unwrap();
    rig.write("DO 0").await;
    rig.stored("/item/1").await;
    assert_eq!(rig.get("/item/1").await.0, "new");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_site_stays_up_and_fresh_through_a_black_hole_and_a_restart() {
    let database = Database::start();
    let relay = Relay::to(database.port());
    let rig = Rig::start_on(&database, &format!("database = '{}'", relay.url("{schema}"))).await;
    rig.stored("/item/1").await;
    rig.stored("/item/2").await;

    relay.black_hole(true);
    sqlx::raw_sql("UPDATE item SET name = 'unheard' WHERE id = 1").execute(&rig.app.pool).await.unwrap();
    until_not_a_hit(&rig).await;
    assert_eq!(rig.get("/item/1").await.0, "unheard");
    relay.black_hole(false);
    rig.stored("/item/1").await;
    assert_eq!(rig.get("/item/1").await.0, "unheard");
    assert_eq!(rig.status().await["store"]["dropped"], 1, "a sure resume keeps the other page");

    relay.black_hole(true);
    database.restart();
    let unlogged = "SET sql_log_bin = 0; UPDATE item SET name = 'restored' WHERE id = 1; SET sql_log_bin = 1";
    sqlx::raw_sql(unlogged).execute(&rig.app.pool).await.unwrap();
    until_not_a_hit(&rig).await;
    relay.black_hole(false);
    rig.stored("/item/1").await;
    assert_eq!(rig.get("/item/1").await.0, "restored");
}
