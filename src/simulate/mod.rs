//! `rowfresh simulate`: replays an access log through the server's own policies.

#![warn(missing_docs)]

mod log;
pub mod mine;
mod output;
mod plot;
pub mod replay;
mod spool;
pub mod trace;

use std::{io, path::PathBuf};

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use serde::Serialize;

use self::{
    output::{print, write_file},
    replay::{Cache, Capacity, NextUses, Optimal, Outcome},
    spool::Spool,
};
use crate::{eviction::Name, prefetching};

/// The name of the cache that sees the future. Every table has it, whether or not `--policy` names it.
const BELADY: &str = "belady";
/// The most cacheable requests that a log may have. Each takes 4 bytes of memory.
const MOST_REQUESTS: u64 = 4_000_000_000;
const SPOOL_FAULT: &str = "cannot keep the log's requests in a temporary file; set TMPDIR to a directory with room";

/// The flags of `rowfresh simulate`.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("capacity").required(true))]
pub struct Arguments {
    /// An access log: common, combined, JSON lines, W3C, HAProxy or AWS load balancer, perhaps gzipped
    #[arg(long, value_name = "FILE")]
    log: PathBuf,
    /// Policies to compare, separated by commas, or `all`
    #[arg(long, value_name = "NAME", value_delimiter = ',', default_value = "default,lru,lfu,gdsf,s3-fifo")]
    policy: Vec<String>,
    /// Capacities in pages, each counted as the same size and cost
    #[arg(long, value_name = "N", value_delimiter = ',', group = "capacity")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    objects: Vec<u64>,
    /// Capacities in bytes, such as 16MiB,256MiB
    #[arg(long, value_name = "SIZE", value_delimiter = ',', group = "capacity")]
    bytes: Vec<ByteSize>,
    /// Prefetch by the rules that the log has shown so far
    #[arg(long)]
    prefetch: bool,
    /// The least confidence of a rule that is followed
    #[arg(long, requires = "prefetch", default_value_t = prefetching::Settings::default().confidence)]
    confidence: f64,
    /// Print JSON: an object for one policy at one capacity, and otherwise an array of them
    #[arg(long)]
    json: bool,
    /// Plot hits against capacity in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

/// One policy's outcome at one capacity.
#[derive(Serialize)]
struct Run {
    policy: String,
    capacity: Capacity,
    #[serde(flatten)]
    outcome: Outcome,
}

/// Replays the log through each policy at each capacity, and prints the outcomes.
pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let policies = arguments.policies()?;
    let prefetch = arguments.prefetch.then_some(prefetching::check_confidence(arguments.confidence)?);
    let objects = arguments.objects.iter().map(|count| Capacity::Objects(*count));
    let capacities: Vec<_> = objects.chain(arguments.bytes.iter().map(|size| Capacity::Bytes(size.0))).collect();
    let (mut spool, cacheable) = arguments.read_log()?;
    let runs = replay_all(&mut spool, cacheable, &policies, &capacities, prefetch).context(SPOOL_FAULT)?;

    if let Some(path) = &arguments.svg {
        write_file(path, &plot::draw(&runs, capacities.len()))?;
    }
    let is_single = capacities.len() == 1 && arguments.policy.len() == 1 && policies.len() <= 1;
    print(&match (arguments.json, is_single) {
        (true, true) => serde_json::to_string_pretty(&runs[0])? + "\n",
        (true, false) => serde_json::to_string_pretty(&runs)? + "\n",
        (false, _) => table(&runs, &capacities),
    })
}

impl Arguments {
    fn policies(&self) -> anyhow::Result<Vec<Name>> {
        let names = self.policy.iter().map(|name| name.trim()).filter(|name| !name.eq_ignore_ascii_case(BELADY));
        if names.clone().any(|name| name.eq_ignore_ascii_case("all")) {
            return Ok(Name::all().collect());
        }
        names.map(|name| Name::to_simulate(name).map_err(anyhow::Error::msg)).collect()
    }

    /// The log's requests, and how many are cacheable. One whose size was not logged gets the mean of the others.
    fn read_log(&self) -> anyhow::Result<(Spool, usize)> {
        let (mut writer, name) = (spool::Writer::default(), self.log.display());
        let log::Summary { cacheable, sized, bytes, .. } = log::read(&self.log, |request, _| writer.push(request))?;
        ensure!(cacheable <= MOST_REQUESTS, "the log {name} has over {MOST_REQUESTS} requests; give a part of it");
        let mean_size = bytes / sized.max(1);
        if !self.bytes.is_empty() && sized < cacheable {
            ensure!(sized > 0, "the log {name} has no sizes, so --bytes cannot be simulated; give --objects instead");
            eprintln!(
                "{} requests of {name} have no size, and count as the mean, {mean_size} bytes.",
                cacheable - sized
            );
        }
        Ok((writer.finish(mean_size).context(SPOOL_FAULT)?, cacheable.try_into()?))
    }
}

/// A run for each capacity of each policy in turn, Belady's last.
fn replay_all(
    spool: &mut Spool,
    cacheable: usize,
    policies: &[Name],
    capacities: &[Capacity],
    prefetch: Option<f64>,
) -> io::Result<Vec<Run>> {
    let mut runs = Vec::new();
    for policy in policies {
        for &capacity in capacities {
            let mut cache = Cache::new(*policy, capacity, prefetch);
            spool.for_each(|request| cache.request(request))?;
            runs.push(Run { policy: policy.to_string(), capacity, outcome: cache.outcome });
        }
    }
    let next_uses = NextUses::find(cacheable, |each| spool.for_each(each))?;
    for &capacity in capacities {
        let mut cache = Optimal::new(&next_uses, capacity);
        spool.for_each(|request| cache.request(request))?;
        runs.push(Run { policy: BELADY.into(), capacity, outcome: cache.outcome });
    }
    Ok(runs)
}

fn table(runs: &[Run], capacities: &[Capacity]) -> String {
    let timed = runs.iter().any(|run| run.outcome.render_seconds_saved != 0.0);
    let mut text = String::new();
    for (place, capacity) in capacities.iter().enumerate() {
        text += &format!("{capacity}, {} requests\n", runs[place].outcome.requests);
        text += "policy                  hits   share  origin fetches  prefetches      used  render time saved\n";
        for Run { policy, outcome, .. } in runs.iter().skip(place).step_by(capacities.len()) {
            let (Outcome { hits, origin_fetches, prefetches, prefetches_used, .. }, share) =
                (outcome, outcome.hit_percent());
            let saved = if timed { format!("{:.1} s", outcome.render_seconds_saved) } else { "not logged".into() };
            text += &format!(
                "{policy:18}{hits:10}{share:7.1}%{origin_fetches:16}{prefetches:12}{prefetches_used:10}{saved:>19}\n"
            );
        }
        text += "\n";
    }
    text
}
