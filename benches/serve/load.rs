//! wrk's load, and what a server spent on it.

use std::process::Stdio;

use anyhow::{Context, ensure};
use testkit::Daemon;
use tokio::process::Command;

pub const SERVER_CORE: &str = "0";
pub const LOAD_CORE: &str = "1";
pub const ROUNDS: usize = 5;
/// Where loads are compared, they take turns for this many rounds of a second, since the machine's speed drifts.
pub const SHORT_ROUNDS: usize = 15;

pub struct Load {
    pub path: String,
    pub connections: u32,
    pub seconds: u64,
    pub headers: &'static [&'static str],
    /// A Lua expression for each request's path, in which `n` counts the requests.
    pub paths: Option<String>,
}

#[derive(Clone, Copy, Default)]
pub struct Run {
    pub requests: f64,
    pub per_second: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub cpu_micros: f64,
}

impl Load {
    pub fn of(path: &str) -> Self {
        Self { path: path.into(), connections: 64, seconds: 3, headers: &[], paths: None }
    }

    /// For one of the [`SHORT_ROUNDS`].
    pub fn short(path: &str, headers: &'static [&'static str]) -> Self {
        Self { seconds: 1, headers, ..Self::of(path) }
    }

    /// Fails if any request does.
    pub async fn run(&self, url: &str) -> anyhow::Result<Run> {
        let script = tempfile::NamedTempFile::new()?;
        let each = self
            .paths
            .iter()
            .map(|path| format!("n = 0 function request() n = n + 1 return wrk.format(nil, {path}) end"));
        let done = "function done(s, l) local e = s.errors io.stderr:write(table.concat({s.requests, s.duration, \
            l:percentile(50), l:percentile(99), e.connect + e.read + e.write + e.status + e.timeout}, ' ')) end";
        std::fs::write(&script, format!("{} {done}", each.collect::<String>()))?;
        let mut wrk = Command::new("wrk");
        wrk.args([
            "-t1".into(),
            format!("-c{}", self.connections),
            format!("-d{}s", self.seconds),
            "--timeout=30s".into(),
        ]);
        wrk.args(self.headers.iter().flat_map(|header| ["-H", header])).arg("-s").arg(script.path());
        let output =
            wrk.arg(format!("{url}{}", self.path)).kill_on_drop(true).output().await.context("cannot run wrk")?;
        let said = String::from_utf8_lossy(&output.stderr);
        let numbers: Vec<f64> = said.split(' ').filter_map(|number| number.parse().ok()).collect();
        let [requests, micros, p50, p99, errors] = numbers[..] else { anyhow::bail!("wrk says: {said}") };
        ensure!(errors == 0.0, "{errors} of {requests} requests failed");
        Ok(Run { requests, per_second: requests / micros * 1e6, p50_ms: p50 / 1e3, p99_ms: p99 / 1e3, cpu_micros: 0.0 })
    }

    pub async fn on(&self, server: &Daemon) -> anyhow::Result<Run> {
        with_cpu(server, self.run(&url(server))).await
    }

    /// The same number of requests at once from h2load, four on each connection. It gives no percentiles.
    pub async fn run_over_http2(&self, url: &str) -> anyhow::Result<Run> {
        let mut h2load = Command::new("h2load");
        h2load.args([format!("-c{}", self.connections / 4), "-m4".into(), format!("-D{}", self.seconds)]);
        h2load.args(self.headers.iter().flat_map(|header| ["-H", header]));
        h2load.arg("--tls13-ciphers=TLS_AES_128_GCM_SHA256").arg(format!("{url}{}", self.path));
        let output = h2load.kill_on_drop(true).output().await.context("cannot run h2load")?;
        let said = String::from_utf8_lossy(&output.stdout);
        let count = |what: &str| said.split_once(what)?.0.rsplit(' ').next()?.parse::<f64>().ok();
        let is_sound = said.contains("protocol: h2") && said.contains("TLSv1.3") && count(" failed") == Some(0.0);
        let requests = count(" succeeded").filter(|_| is_sound).with_context(|| format!("h2load says: {said}"))?;
        Ok(Run { requests, per_second: requests / self.seconds as f64, ..Run::default() })
    }
}

/// A run, with the CPU that `server` spent on each of its requests.
pub async fn with_cpu(server: &Daemon, run: impl Future<Output = anyhow::Result<Run>>) -> anyhow::Result<Run> {
    let (before, run) = (cpu_micros(server)?, run.await?);
    Ok(Run { cpu_micros: (cpu_micros(server)? - before) / run.requests, ..run })
}

pub fn url(server: &Daemon) -> String {
    format!("http://127.0.0.1:{}", server.port)
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Of each figure by itself.
pub fn medians(runs: &[Run]) -> Run {
    let of = |figure: fn(&Run) -> f64| median(runs.iter().map(figure));
    Run {
        requests: of(|run| run.requests),
        per_second: of(|run| run.per_second),
        p50_ms: of(|run| run.p50_ms),
        p99_ms: of(|run| run.p99_ms),
        cpu_micros: of(|run| run.cpu_micros),
    }
}

/// How many times the CPU of `base` a request took: the median of the rounds' ratios.
pub fn times_the_cpu(runs: &[Run], base: &[Run]) -> f64 {
    median(runs.iter().zip(base).map(|(run, base)| run.cpu_micros / base.cpu_micros))
}

impl std::fmt::Display for Run {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{:8.0} a second", self.per_second)?;
        if self.p99_ms > 0.0 {
            write!(out, "  p99 {:7.2} ms", self.p99_ms)?;
        }
        if self.cpu_micros > 0.0 { write!(out, "  CPU {:5.1} µs each", self.cpu_micros) } else { Ok(()) }
    }
}

/// Moves all of a process's threads to one core. Those that it starts later stay there.
pub fn pin(process: u32, core: &str) -> anyhow::Result<()> {
    let mut taskset = std::process::Command::new("taskset");
    let status = taskset.args(["-a", "-p", "-c", core, &process.to_string()]).stdout(Stdio::null()).status();
    ensure!(status.context("cannot run taskset")?.success(), "cannot use core {core}; the benchmark needs two");
    Ok(())
}

/// User and system time.
fn cpu_micros(server: &Daemon) -> anyhow::Result<f64> {
    let mut ticks = 0.0;
    for process in server.processes() {
        let stat = std::fs::read_to_string(format!("/proc/{process}/stat"))?;
        let fields = stat.rsplit(") ").next().unwrap_or_default().split(' ');
        ticks += fields.skip(11).take(2).filter_map(|field| field.parse::<f64>().ok()).sum::<f64>();
    }
    // Linux reports in hundredths of a second on every architecture.
    Ok(ticks * 1e4)
}

/// A line of /proc/PID/status, such as `VmRSS` or `VmHWM`, summed over the server's processes.
pub fn mebibytes(server: &Daemon, name: &str) -> f64 {
    let of = |process| {
        let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
        status
            .lines()
            .find_map(|line| line.strip_prefix(name)?.trim_matches([':', '\t', ' ', 'k', 'B']).parse::<f64>().ok())
    };
    server.processes().into_iter().filter_map(of).sum::<f64>() / 1024.0
}
