//! What a second thread adds. The cache, its clients and its origin share one runtime in this process, since two cores
//! leave none for a load generator. Clients pipeline their requests, so that most of the work is the cache's.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use anyhow::ensure;
use rowfresh::{config::Config, server::Server};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    task::JoinSet,
};

use crate::{
    load::{ROUNDS, pin},
    origin::{Origin, SMALL},
};

const CLIENTS: u64 = 32;
const PIPELINED: u64 = 16;
const RUN: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Work {
    /// The origin with no cache, which shows what the machine and the runtime allow.
    OriginAlone,
    HitsOnOnePage,
    HitsOnManyPages,
    Fills,
}

pub fn run() -> anyhow::Result<()> {
    println!("Requests a second on one thread and on two, in the median of {ROUNDS} pairs of runs:");
    for work in [Work::OriginAlone, Work::HitsOnOnePage, Work::HitsOnManyPages, Work::Fills] {
        let on = |threads| {
            // The blocking threads, which compress, get no core of their own.
            pin(std::process::id(), if threads == 1 { "0" } else { "0,1" })?;
            tokio::runtime::Builder::new_multi_thread()
                .worker_threads(threads)
                .enable_all()
                .build()?
                .block_on(rate(work))
        };
        let mut pairs = (0..ROUNDS).map(|_| Ok((on(1)?, on(2)?))).collect::<anyhow::Result<Vec<_>>>()?;
        pairs.sort_by(|a, b| (a.1 / a.0).total_cmp(&(b.1 / b.0)));
        let (one, two) = pairs[ROUNDS / 2];
        println!("  {:16}{one:8.0}{two:8.0}  {:.2} x", format!("{work:?}"), two / one);
    }
    Ok(())
}

async fn rate(work: Work) -> anyhow::Result<f64> {
    let origin = Origin::start().await?;
    let settings = format!("listen = '127.0.0.1:0'\nadmin = 'off'\nsize = '2GiB'\norigin = '{}'", origin.url());
    let server = Server::start(Config::parse(&settings)?).await?;
    let address = if work == Work::OriginAlone { origin.address } else { server.address };
    let load = async |time| {
        let (end, started) = (Instant::now() + time, Instant::now());
        let counts = JoinSet::from_iter((0..CLIENTS).map(|_| client(address, work, end))).join_all().await;
        anyhow::Ok((counts.into_iter().sum::<anyhow::Result<u64>>()?, started.elapsed()))
    };
    load(RUN / 4).await?;
    let (before, (requests, time)) = (origin.renders(), load(RUN).await?);
    let expected = if matches!(work, Work::OriginAlone | Work::Fills) { requests } else { 0 };
    ensure!((origin.renders() - before).abs_diff(expected) < requests / 100, "the requests were not {work:?}");
    Ok(requests as f64 / time.as_secs_f64())
}

/// Gives the number of its requests.
async fn client(address: SocketAddr, work: Work, end: Instant) -> anyhow::Result<u64> {
    let mut connection = BufReader::with_capacity(64 << 10, TcpStream::connect(address).await?);
    let (mut count, mut line) = (0, String::new());
    let page = || match work {
        Work::OriginAlone | Work::HitsOnOnePage => 0,
        Work::HitsOnManyPages => rand::random_range(0..1000),
        Work::Fills => rand::random::<u64>(),
    };
    while Instant::now() < end {
        let requests = (0..PIPELINED).map(|_| format!("GET /small/{} HTTP/1.1\r\nHost: bench.test\r\n\r\n", page()));
        connection.write_all(String::from_iter(requests).as_bytes()).await?;
        for _ in 0..PIPELINED {
            line.clear();
            while !line.ends_with("\r\n\r\n") {
                ensure!(connection.read_line(&mut line).await? > 0, "the connection was closed");
            }
            ensure!(line.starts_with("HTTP/1.1 200"), "a request failed: {line}");
            connection.read_exact(&mut [0; SMALL]).await?;
        }
        count += PIPELINED;
    }
    Ok(count)
}
