//! The time that the tap adds to a query, and to a render. Runs with and without it take turns, so that a machine's
//! changing mood falls on both alike.

use std::{
    process::Command,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use mysql_async::{Conn, Opts, OptsBuilder, prelude::Queryable};
use serde_json::json;
use tokio::{net::TcpListener, sync::Semaphore};

use crate::{cache::Cache, site::Site};

/// How often fills begin, have queries made, and end.
const SPELLS: usize = 50;
/// In each spell, by each way.
const QUERIES: usize = 200;
/// Each round fetches every page once by each way, from empty caches.
const ROUNDS: usize = 7;
/// The pages of one turn.
const TURN: usize = 8;

/// An empty cache, for which each of `targets` is a shared route that depends on every table.
async fn start(origin: &str, database: &str, targets: &[String], tap: Option<u16>) -> anyhow::Result<Cache> {
    let routes = targets.iter().map(|route| json!({"route": route, "anonymous": "shared", "depends": []}));
    let mapping = tempfile::NamedTempFile::new()?;
    std::fs::write(&mapping, json!({"version": 1, "tables": {}, "routes": Vec::from_iter(routes)}).to_string())?;
    let tap = tap.map(|port| format!("tap = '127.0.0.1:{port}'")).unwrap_or_default();
    let cache = Cache::under(&[], origin, &format!("database = {database:?}\nmapping = {:?}\n{tap}", mapping.path()));
    cache.status().await?;
    Ok(cache)
}

/// Fails unless the tap followed this many fills: one that it did not follow would flatter it.
async fn check_followed(cache: &Cache, fills: usize) -> anyhow::Result<()> {
    let tap = &cache.status().await?["tap"];
    ensure!(tap["fills"].as_u64() >= Some(fills as u64) && tap["fallbacks"] == json!({}), "the tap says {tap}");
    Ok(())
}

fn median(times: &mut [Duration]) -> Duration {
    times.sort_unstable();
    times[times.len() / 2]
}

/// The queries are made while fills are in flight, so the tap records each one and digests its result.
pub async fn queries() -> anyhow::Result<()> {
    let db = testkit::MariaDb::start();
    let url = db.create_database("bench");
    db.sql("USE bench; CREATE TABLE post (id INT PRIMARY KEY) SELECT seq id, REPEAT('x', 200) body FROM seq_1_to_999");
    let (began, may_end) = (Arc::new(Semaphore::new(0)), Arc::new(Semaphore::new(0)));
    let signals = (began.clone(), may_end.clone());
    let page = async move || {
        signals.0.add_permits(1);
        signals.1.acquire().await.expect("it is never closed").forget();
    };
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let origin = format!("http://{}", listener.local_addr()?);
    let router = axum::Router::new().route("/fill/{n}", axum::routing::get(page));
    tokio::spawn(axum::serve(listener, router).into_future());

    let (tap, direct) = (testkit::free_port(), OptsBuilder::from_opts(Opts::from_url(&url)?).prefer_socket(false));
    let cache = start(&origin, &url, &["/fill/{n:int}".into()], Some(tap)).await?;
    let mut ways = [Conn::new(direct.clone()).await?, Conn::new(direct.tcp_port(tap)).await?];
    let mut all_fills = 0;
    for (rows, condition, fills) in [(1, "id = 500", 1), (50, "id <= 50", 1), (1, "id = 500", 50)] {
        let (sql, mut times) = (format!("SELECT * FROM post WHERE {condition}"), [Vec::new(), Vec::new()]);
        for _ in 0..SPELLS {
            let queries = async {
                began.acquire_many(fills as u32).await?.forget();
                for (connection, times) in ways.iter_mut().zip(&mut times) {
                    for _ in 0..QUERIES {
                        let started = Instant::now();
                        connection.query_drop(&sql).await?;
                        times.push(started.elapsed());
                    }
                }
                may_end.add_permits(fills);
                anyhow::Ok(())
            };
            let fill = async |number| cache.visit(&format!("/fill/{number}")).await;
            tokio::try_join!(futures_util::future::try_join_all((all_fills..all_fills + fills).map(fill)), queries)?;
            all_fills += fills;
        }
        let [direct, tapped] = times.map(|mut times| median(&mut times).as_micros());
        let added = tapped.saturating_sub(direct);
        println!("rows {rows:2}, fills {fills:2}: {direct} µs direct, {tapped} µs through the tap, {added} µs added");
    }
    check_followed(&cache, all_fills).await
}

/// A visitor's wait for a miss, which includes the analysis of the page's SQL.
pub async fn renders(site @ Site { origin, database, .. }: &Site, connect: &str) -> anyhow::Result<()> {
    let targets = site.paths()?;
    let ports = [Opts::from_url(database)?.tcp_port(), testkit::free_port()];
    let connect = |port: u16| {
        let status = Command::new("sh").args(["-c", &format!("{connect} {port}")]).status().context("cannot run sh")?;
        ensure!(status.success(), "the command of --connect failed");
        Ok(())
    };
    let mut times = vec![[Vec::new(), Vec::new()]; targets.len()];
    let rounds = async {
        for round in 0..ROUNDS {
            let plain = start(origin, database, &targets, None).await?;
            let caches = [plain, start(origin, database, &targets, Some(ports[1])).await?];
            for (turn, (targets, times)) in targets.chunks(TURN).zip(times.chunks_mut(TURN)).enumerate() {
                for way in [(round + turn) % 2, (round + turn + 1) % 2] {
                    connect(ports[way])?;
                    for (target, times) in targets.iter().zip(&mut *times) {
                        times[way].push(caches[way].visit(target).await?);
                    }
                }
            }
            check_followed(&caches[1], targets.len()).await?;
        }
        Ok(())
    };
    let outcome: anyhow::Result<()> = rounds.await;
    connect(ports[0]).and(outcome)?;
    let mut mean =
        |way: usize| times.iter_mut().map(|page| median(&mut page[way])).sum::<Duration>() / targets.len() as u32;
    let (plain, tapped) = (mean(0), mean(1));
    let added = 100.0 * (tapped.div_duration_f64(plain) - 1.0);
    println!(
        "{} pages, mean of their medians: {plain:.2?} without the tap, {tapped:.2?} with it, {added:+.1}%",
        targets.len()
    );
    Ok(())
}
