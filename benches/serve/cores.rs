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
    runtime::Runtime,
    task::JoinSet,
};

use crate::{
    load::pin,
    origin::{Origin, SMALL},
};

const CLIENTS: u64 = 32;
const PIPELINED: u64 = 16;
/// One thread and two take turns in many short runs, since the machine's speed drifts.
const PAIRS: usize = 41;
const RUN: Duration = Duration::from_millis(400);
const WARM_UP: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Work {
    /// The origin with no cache, which shows what the machine and the runtime allow.
    OriginAlone,
    HitsOnOnePage,
    HitsOnManyPages,
    Fills,
}

/// A cache and its origin, on a runtime with this many threads.
struct Bench {
    work: Work,
    threads: usize,
    origin: Origin,
    server: Server,
    runtime: Runtime,
}

pub fn run() -> anyhow::Result<()> {
    println!("Requests a second on one thread and on two, in the median of {PAIRS} pairs of runs, and its quartiles:");
    for work in [Work::OriginAlone, Work::HitsOnOnePage, Work::HitsOnManyPages, Work::Fills] {
        // The process has one pool of compressing threads, which is sized by the cores that its first fill finds.
        let (two, one) = (Bench::start(work, 2)?, Bench::start(work, 1)?);
        let mut pairs = (0..PAIRS).map(|_| Ok((one.rate()?, two.rate()?))).collect::<anyhow::Result<Vec<_>>>()?;
        let gain = |(one, two): (f64, f64)| two / one;
        pairs.sort_by(|a, b| gain(*a).total_cmp(&gain(*b)));
        let [low, median, high] = [1, 2, 3].map(|quarter| gain(pairs[PAIRS * quarter / 4]));
        let (name, (one, two)) = (format!("{work:?}"), pairs[PAIRS / 2]);
        println!("  {name:16}{one:8.0}{two:8.0}  {median:.2} x  ({low:.2} to {high:.2})");
    }
    Ok(())
}

impl Bench {
    fn start(work: Work, threads: usize) -> anyhow::Result<Self> {
        use_cores(threads)?;
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?;
        let origin = runtime.block_on(Origin::start())?;
        let settings = format!("listen = '127.0.0.1:0'\nadmin = 'off'\nsize = '2GiB'\norigin = '{}'", origin.url());
        let server = runtime.block_on(Server::start(Config::parse(&settings)?))?;
        let bench = Self { work, threads, origin, server, runtime };
        // Some of the many pages take this long to be asked for.
        bench.load(WARM_UP)?;
        Ok(bench)
    }

    /// Requests a second.
    fn rate(&self) -> anyhow::Result<f64> {
        use_cores(self.threads)?;
        let (before, started) = (self.origin.renders(), Instant::now());
        let (requests, time) = (self.load(RUN)?, started.elapsed());
        let renders = self.origin.renders() - before;
        let expected = if matches!(self.work, Work::OriginAlone | Work::Fills) { requests } else { 0 };
        ensure!(renders.abs_diff(expected) <= requests / 1000, "the requests were not {:?}", self.work);
        Ok(requests as f64 / time.as_secs_f64())
    }

    /// Gives the number of requests.
    fn load(&self, time: Duration) -> anyhow::Result<u64> {
        let address = if self.work == Work::OriginAlone { self.origin.address } else { self.server.address };
        let end = Instant::now() + time;
        let clients = (0..CLIENTS).map(|_| client(address, self.work, end));
        self.runtime.block_on(async { JoinSet::from_iter(clients).join_all().await }).into_iter().sum()
    }
}

/// The blocking threads, which compress, get no core of their own.
fn use_cores(count: usize) -> anyhow::Result<()> {
    pin(std::process::id(), if count == 1 { "0" } else { "0,1" })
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
