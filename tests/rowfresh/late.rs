//! While the binlog stream is lost or late, nothing is stored, and the origin must still not be overrun.

use std::sync::atomic::Ordering::SeqCst;

use testkit::{Database, Relay};

use crate::rig::{Rig, seen, until};

async fn cut_off(database: &Database, settings: &str) -> (Rig, Relay) {
    let relay = Relay::to(database.port());
    let rig =
        Rig::start_on(database, &format!("database = '{}'\nmax_lag = '200ms'\n{settings}", relay.url("{schema}")))
            .await;
    relay.black_hole(true);
    until(async || rig.status().await["binlog"]["lag_seconds"].as_f64() > Some(1.0)).await;
    (rig, relay)
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_of_every_kind_wait_for_their_turn_among_the_fills() {
    let database = Database::start();
    let (rig, _relay) = cut_off(&database, "limits.fills = 1").await;
    let (read, release) = rig.app.hold();
    let first = tokio::spawn(seen(rig.request("GET", "/item/1", &[])));
    read.await.unwrap();
    let parts = [rig.request("HEAD", "/item/20", &[]), rig.request("GET", "/item/21", &[("range", "bytes=0-1")])];
    let parts = parts.map(|request| tokio::spawn(seen(request)));
    let others = Vec::from_iter((2..=10).map(|id| tokio::spawn(seen(rig.request("GET", &format!("/item/{id}"), &[])))));
    until(async || rig.status().await["fills"]["keys"] == 10).await;
    assert_eq!(rig.app.renders.load(SeqCst), 1);

    release.send(()).unwrap();
    for (id, request) in (1..).zip([first].into_iter().chain(others)) {
        assert_eq!(request.await.unwrap(), (&*format!("item {id}"), "binlog"));
    }
    for part in parts {
        assert_eq!(part.await.unwrap().1, "binlog");
    }
    assert_eq!(rig.status().await["store"]["pages"], 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_share_only_a_render_that_began_after_they_arrived() {
    let database = Database::start();
    let (rig, _relay) = cut_off(&database, "").await;
    let (read, release) = rig.app.hold();
    let first = tokio::spawn(seen(rig.request("GET", "/item/1", &[])));
    read.await.unwrap();
    sqlx::raw_sql("UPDATE item SET name = 'new' WHERE id = 1").execute(&rig.app.pool).await.unwrap();
    let later = Vec::from_iter((0..20).map(|_| tokio::spawn(seen(rig.request("GET", "/item/1", &[])))));
    until(async || rig.status().await["fills"]["waiting"] == 20).await;

    release.send(()).unwrap();
    assert_eq!(first.await.unwrap().0, "item 1");
    for request in later {
        assert_eq!(request.await.unwrap(), ("new", "binlog"));
    }
    assert_eq!(rig.app.renders.load(SeqCst), 2);
    assert_eq!(rig.status().await["fills"]["keys"], 0);
}
