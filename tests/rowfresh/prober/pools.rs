//! Whether requests keep to one connection of a pool.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use axum::response::IntoResponse;
use mysql_async::{Conn, Opts, prelude::Queryable};
use tokio::sync::Mutex;

use super::{Asked, Staging, route, urls_of};

const SHOP: &str = "CREATE TABLE item (id INT PRIMARY KEY, name TEXT); INSERT INTO item VALUES (1, 'a'), (2, 'b');
    CREATE TABLE review (item_id INT, words TEXT); INSERT INTO review VALUES (1, 'c'), (2, 'd')";

#[tokio::test(flavor = "multi_thread")]
async fn a_route_gets_a_footprint_only_if_requests_hold_their_connections_under_load() {
    let staging = Staging::new(&urls_of("item"), SHOP);
    let connect = async || Mutex::new(Conn::new(Opts::from_url(&staging.url).unwrap()).await.unwrap());
    let pool = Arc::new([connect().await, connect().await]);
    for holds in [true, false] {
        let (pool, busy) = (pool.clone(), Arc::new(AtomicUsize::new(0)));
        let page = move |_, asked: Asked| {
            let (pool, busy) = (pool.clone(), busy.clone());
            async move {
                let id = asked.page().1 as usize;
                busy.fetch_add(1, SeqCst);
                let ask = async |at: usize, sql: &str| {
                    pool[at % 2].lock().await.query::<Option<String>, _>(sql).await.unwrap_or_default()
                };
                ask(id, "SELECT 'alive'").await;
                let name = ask(id, &format!("SELECT name FROM item WHERE id = {id} AND SLEEP(0.02) = 0")).await;
                // With company, a pool that lends for one query at a time has given the connection to another.
                let next = id + usize::from(!holds && busy.load(SeqCst) > 1);
                let words = ask(next, &format!("SELECT words FROM review WHERE item_id = {id}")).await;
                busy.fetch_sub(1, SeqCst);
                format!("{name:?} {words:?}").into_response()
            }
        };
        let mapping = staging.map(&staging.serve_requests(page).await.0, &[]).await;
        let found = route(&mapping, "/item/1").footprint.as_ref().map(|own| (own.opener.is_some(), own.reads.len()));
        assert_eq!(found, holds.then_some((true, 2)), "{}", mapping.to_json());
    }
}
