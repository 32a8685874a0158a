//! `rowfresh serve` in a process of its own, as it is in use.

use std::time::{Duration, Instant};

use testkit::Daemon;

use crate::load::{SERVER_CORE, url};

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
