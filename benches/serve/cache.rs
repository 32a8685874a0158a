//! `rowfresh serve` in a process of its own, as it is in use.

use std::time::{Duration, Instant};

use anyhow::Context;
use futures_util::{StreamExt, TryStreamExt, stream};
use rustix::process::{Pid, Signal, kill_process};
use testkit::Daemon;

use crate::load::{SERVER_CORE, url};

/// The header of [`Cache::hits`], which is the same on any port.
pub const HOST: &str = "Host: bench.test";

pub struct Cache {
    pub daemon: Daemon,
    admin: u16,
    client: reqwest::Client,
}

impl Cache {
    /// On the server's core. `settings` are lines of its config.
    pub fn start(origin: &str, settings: &str) -> Self {
        Self::under(&["taskset", "-c", SERVER_CORE], origin, settings)
    }

    /// `wrapper` is the start of its command line.
    pub fn under(wrapper: &[&str], origin: &str, settings: &str) -> Self {
        let (admin, client) = (testkit::free_port(), inputs::client().build().expect("it has no settings"));
        let config = format!("listen = '127.0.0.1:{{port}}'\nadmin = '{admin}'\norigin = '{origin}'\n{settings}");
        let command = [wrapper, &[env!("CARGO_BIN_EXE_rowfresh"), "serve", "--config", "{dir}/config"]].concat();
        Self { daemon: Daemon::start(&command, &config), admin, client }
    }

    /// The first answer comes once it has started.
    pub async fn status(&self) -> anyhow::Result<serde_json::Value> {
        Ok(serde_json::from_slice(&self.fetch(&format!("http://127.0.0.1:{}/status", self.admin)).await?)?)
    }

    /// Asks for a page, and says how long it took to arrive in full.
    pub async fn visit(&self, path: &str) -> anyhow::Result<Duration> {
        let started = Instant::now();
        self.fetch(&format!("{}{path}", url(&self.daemon))).await?;
        Ok(started.elapsed())
    }

    /// Whether the page came from the store.
    pub async fn hits(&self, path: &str) -> anyhow::Result<bool> {
        let request = self.client.get(format!("{}{path}", url(&self.daemon))).header("host", &HOST["Host: ".len()..]);
        let response = request.send().await?.error_for_status()?;
        let is_hit = response.headers().get("cache-status").context("no Cache-Status")?.to_str()?.contains("; hit");
        response.bytes().await?;
        Ok(is_hit)
    }

    /// Asks for the pages `{folder}/1` to `{folder}/{count}`, and gives the numbers of those that were no hits.
    pub async fn misses(&self, folder: &str, count: u32) -> anyhow::Result<Vec<u32>> {
        let ask = async |id| anyhow::Ok((!self.hits(&format!("{folder}/{id}")).await?).then_some(id));
        stream::iter(1..=count).map(ask).buffered(32).try_filter_map(async |id| Ok(id)).try_collect().await
    }

    /// Asks for those pages until all are stored.
    pub async fn fill(&self, folder: &str, count: u32) -> anyhow::Result<()> {
        for _ in 0..5 {
            if self.misses(folder, count).await?.is_empty() {
                return Ok(());
            }
        }
        anyhow::bail!("the store never filled")
    }

    pub fn signal(&self, signal: Signal) -> anyhow::Result<()> {
        let process = self.daemon.processes().first().and_then(|id| Pid::from_raw(*id as i32));
        Ok(kill_process(process.context("it has gone")?, signal)?)
    }

    pub async fn fetch(&self, url: &str) -> anyhow::Result<bytes::Bytes> {
        Ok(self.client.get(url).send().await?.error_for_status()?.bytes().await?)
    }

    /// The share of hits among the requests that are made while `work` runs.
    pub async fn with_hit_ratio<T>(&self, work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<(T, f64)> {
        let (before, done, after) = (self.status().await?, work.await?, self.status().await?);
        let more = |name: &str| after[name].as_f64().unwrap_or_default() - before[name].as_f64().unwrap_or_default();
        Ok((done, more("hits") / more("requests")))
    }
}
