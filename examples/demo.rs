//! `./dev demo`: the whole loop on the pet shop, through the same two commands that a user runs.

use anyhow::{Context, ensure};
use clap::Parser;
use std::time::{Duration, Instant};
use testkit::MariaDb;
use tokio::process::Command;
use tokio::signal::unix::{SignalKind, signal};

const ITEMS: u32 = 10_000;
const UPDATE: &str = "UPDATE shop.item SET price = 999.99 WHERE id = 4242";
/// How to sign in to the shop.
const LOGIN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/shop/login.toml");

#[derive(Parser)]
struct Arguments {
    /// Exit after the steps, with a non-zero status if one went wrong
    #[arg(long)]
    check: bool,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let Arguments { check } = Arguments::parse();
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    // Dropping the demo stops what it started.
    tokio::select! {
        result = demo(check) => return result,
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
    }
    ensure!(!check, "interrupted");
    Ok(())
}

async fn demo(check: bool) -> anyhow::Result<()> {
    println!("Starting a private MariaDB, and a pet shop with {ITEMS} items");
    let db = MariaDb::start();
    let database = db.create_database("shop");
    shop::install(&database, ITEMS).await?;
    let shop = shop::Shop::start(&database).await?;
    let (origin, files) = (shop.url(), tempfile::tempdir()?);
    std::fs::write(files.path().join("urls.txt"), shop::URLS)?;
    let programs = std::env::current_exe()?.ancestors().nth(2).context("no build directory")?.to_owned();
    let command = |program: &str, action: &str| {
        let mut command = Command::new(programs.join(program));
        command.args([action, "--origin", &origin, "--database", &database]);
        command.current_dir(files.path()).kill_on_drop(true);
        command
    };

    println!("\n$ prober map");
    let mut map = command("prober", "map");
    map.args(["--urls", "urls.txt", "--output", "mapping.json", "--login", LOGIN, "--yes"]);
    ensure!(map.env("SHOP_PASSWORD", shop::PASSWORD).status().await?.success(), "prober map failed");

    println!("\n$ rowfresh serve");
    let [cache, admin] = [(); 2].map(|()| format!("127.0.0.1:{}", testkit::free_port()));
    let mut server = command("rowfresh", "serve");
    let mut server = server.args(["--listen", &cache, "--admin", &admin, "--mapping", "mapping.json"]).spawn()?;
    while tokio::net::TcpStream::connect(&cache).await.is_err() {
        ensure!(server.try_wait()?.is_none(), "rowfresh serve failed");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }

    let client = inputs::client().timeout(Duration::from_secs(60)).build()?;
    let visit = async |target: &str, hit: bool, why: &str| {
        let started = Instant::now();
        let response = client.get(format!("http://{cache}{target}")).send().await?.error_for_status()?;
        let status = response.headers().get("cache-status").context("no Cache-Status")?.to_str()?.to_owned();
        let body = response.text().await?;
        println!("GET {target:14}{:7.2} ms  {why:32}{status}", started.elapsed().as_secs_f64() * 1e3);
        ensure!(status.split(';').any(|part| part.trim() == "hit") == hit, "that step went wrong: expected {why}");
        Ok(body)
    };
    let before = visit("/item?id=4242", false, "a miss").await?;
    ensure!(visit("/item?id=4242", true, "a hit").await? == before, "the hit differs from the miss");
    visit("/category/2", false, "another page, a miss").await?;
    println!("SQL {UPDATE}");
    db.sql(UPDATE);
    // A write made behind the cache's back is certain to have reached it after `max_lag`, a second.
    tokio::time::sleep(Duration::from_secs(1)).await;
    let after = visit("/item?id=4242", false, "a miss, with the new price").await?;
    ensure!(after.contains("$999.99") && !before.contains("$999.99"), "the page does not show the new price");
    visit("/category/2", true, "the other page, still a hit").await?;

    if check {
        println!("\nEvery step was right.");
        return Ok(server.kill().await?);
    }
    println!("\nOpen http://{cache}/ and sign in as alice, password {}.", shop::PASSWORD);
    println!("The dashboard is http://{admin}/.");
    println!("The database is {database}. Ctrl-C stops and removes everything.");
    ensure!(server.wait().await?.success(), "rowfresh serve failed");
    Ok(())
}
