//! `rowfresh mine`: the transitions and prefetch rules of an access log.

mod public;

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use self::public::Public;
use super::{
    log,
    output::{print, write_file},
};
use crate::{
    eviction::{
        Hint, RouteId, Step, Transitions,
        graph::{Graph, MAX_DEPTH},
        page_key,
    },
    prefetching::{
        Rules, Settings,
        patterns::{Patterns, Rule, Transition, VERSION},
    },
};

/// The most transitions in a drawing. More cannot be read.
const DRAWN: usize = 60;
/// A transition that is rarer than this share of the commonest is not drawn.
const FAINTEST: f64 = 0.01;

/// The flags of `rowfresh mine`.
#[derive(clap::Args)]
pub struct Arguments {
    /// An access log: common, combined, JSON lines, W3C, HAProxy or AWS load balancer, perhaps gzipped
    #[arg(long, value_name = "FILE")]
    log: PathBuf,
    /// The pattern file to write, for `patterns` in the [eviction] table
    #[arg(long, value_name = "FILE", default_value = "patterns.json")]
    output: PathBuf,
    /// Also draw the most frequent transitions, in Graphviz's DOT language
    #[arg(long, value_name = "FILE")]
    graph: Option<PathBuf>,
    /// How many transitions and rules to print
    #[arg(long, value_name = "N", default_value_t = 10)]
    top: usize,
}

/// Mines the log, writes the pattern file, and prints the most frequent transitions and rules.
pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let patterns = mine(&arguments.log)?;
    write_file(&arguments.output, &(serde_json::to_string_pretty(&patterns)? + "\n"))?;
    if let Some(path) = &arguments.graph {
        write_file(path, &drawing(&patterns))?;
    }
    let (routes, rules, output) = (patterns.routes.len(), patterns.rules.len(), arguments.output.display());
    print(&format!("{}\nWrote {routes} routes and {rules} rules to {output}\n", tables(&patterns, arguments.top)))
}

/// Reads the log once, in bounded memory.
fn mine(path: &Path) -> anyhow::Result<Patterns> {
    let (mut public, mut end) = (Public::default(), Duration::ZERO);
    let mut transitions = Transitions::new(MAX_DEPTH, u64::MAX);
    let mut miner = Rules::new(Settings::default().confidence);
    let summary = log::read(path, |request, target| {
        // A pattern file names pages without their host.
        let (visitor, route, key) = (request.visitor, request.page.route, page_key(&target));
        end = request.at;
        transitions.step(Step { visitor, route, key }, request.at);
        public.saw_route(route, visitor);
        if request.cacheable {
            miner.observe(visitor, key, request.at);
            public.saw_page(key, target, visitor);
        }
    })?;
    let rule = |(from, count, Hint { key, confidence, rate, period, cycle })| {
        let (from, to) = (public.target(from)?.to_owned(), public.target(key)?.to_owned());
        Some(Rule { from, to, count, confidence, rate, period, cycle })
    };
    let mut rules: Vec<Rule> = miner.all(end).filter_map(rule).collect();
    rules.sort_by(|a, b| b.count.total_cmp(&a.count).then_with(|| (&a.from, &a.to).cmp(&(&b.from, &b.to))));
    let (routes, transitions) = among_public_routes(summary.routes, transitions.graph(), &public);
    Ok(Patterns { version: VERSION, routes, transitions, rules })
}

/// The routes that may be named, and their transitions. Any other route joins the first, which stands for all others.
fn among_public_routes(all: Vec<String>, graph: &Graph, public: &Public) -> (Vec<String>, Vec<Transition>) {
    let (mut places, mut routes) = (vec![0; all.len()], Vec::new());
    for (number, pattern) in all.into_iter().enumerate() {
        if number == 0 || public.may_name(RouteId(number as u32), &pattern) {
            places[number] = routes.len();
            routes.push(pattern);
        }
    }
    let mut merged = Graph::default();
    graph.edges().for_each(|(distance, from, to, count)| merged.add(distance, places[from], places[to], count));
    let mut transitions: Vec<_> =
        merged.edges().map(|(distance, from, to, count)| Transition { distance, from, to, count }).collect();
    transitions.sort_by(|a, b| a.distance.cmp(&b.distance).then(b.count.total_cmp(&a.count)));
    (routes, transitions)
}

/// The transitions of one step, the most frequent first: the two routes' patterns, and the count.
fn direct(patterns: &Patterns) -> impl Iterator<Item = (&str, &str, f64)> {
    let steps = patterns.transitions.iter().filter(|step| step.distance == 1);
    steps.map(|step| (&*patterns.routes[step.from], &*patterns.routes[step.to], step.count))
}

fn drawing(patterns: &Patterns) -> String {
    let most = direct(patterns).next().map_or(1.0, |(.., count)| count);
    let edges =
        direct(patterns).take(DRAWN).filter(|(.., count)| *count >= most * FAINTEST).map(|(from, to, count)| {
            format!("  {from:?} -> {to:?} [label={count}, penwidth={:.1}];\n", 0.5 + 4.0 * count / most)
        });
    format!("digraph visits {{\n  node [shape=box];\n{}}}\n", edges.collect::<String>())
}

fn tables(patterns: &Patterns, top: usize) -> String {
    let mut text = String::from("   count  transition\n");
    for (from, to, count) in direct(patterns).take(top) {
        text += &format!("{count:8}  {} -> {}\n", from.escape_debug(), to.escape_debug());
    }
    text += "\n   count  confidence  period  cycle  rule\n";
    for Rule { from, to, count, confidence, period, cycle, .. } in patterns.rules.iter().take(top) {
        let (from, to) = (from.escape_debug(), to.escape_debug());
        text += &format!("{count:8.0}  {confidence:10.2}  {period:5}s  {cycle:4}s  {from} -> {to}\n");
    }
    text
}
