//! Taking a sample: several renders of one URL, and what their statements read and write.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Arc, LazyLock},
};

use mapping::{Footprint, Name, Parameters, Trail, sql::Read};
use regex::Regex;

use super::{Harness, tracer::Tracer};
use crate::{
    error::Result,
    model::{
        ids::IdOrigins,
        masking::Masking,
        sample::{Audience, Cells, Sample, Seen, Step, Trace},
        values::{Criterion, criteria, skeleton},
    },
    staging::{
        connection::unless_refused,
        general_log::{Logged, Statement},
        layout::Layout,
        sql::quoted,
    },
    visitor::{Variant, Visitor},
};

/// The most rows of a result whose values are kept, and the most bytes of each.
const MOST_ROWS: usize = 500;
const MOST_BYTES: usize = 4096;
/// The fewest characters in a value that is taken for a session's id.
const SHORTEST_SESSION_ID: usize = 20;

/// Takes samples while the general log is on. What the application writes meanwhile is left standing.
pub struct Sampler<'s, 'a> {
    pub harness: &'s mut Harness<'a>,
    pub tracer: &'s mut Tracer,
    /// What each statement gave, unless it gave no row.
    results: HashMap<Statement, Option<Arc<Cells>>>,
}

impl<'s, 'a> Sampler<'s, 'a> {
    pub fn new(harness: &'s mut Harness<'a>, tracer: &'s mut Tracer) -> Self {
        Self { harness, tracer, results: HashMap::new() }
    }

    /// Renders a page twice, for the first of the members or else for strangers, and more often if those two differ.
    pub async fn sample(&mut self, target: &str, variant: &Variant, members: Option<&[Visitor; 2]>) -> Result<Sample> {
        let site = self.harness.site;
        let visitor = || members.map_or_else(|| site.root.stranger(), |[one, _]| one.clone()).asking(variant);
        site.reset_cache().await?;
        let (first, cold) = self.tracer.fetch(self.harness, &visitor(), target).await?;
        let second_visitor = visitor();
        let (page, warm) = self.tracer.fetch(self.harness, &second_visitor, target).await?;
        let has_session = members.is_none() && !page.cookies.is_empty();
        let (mut again, mut revisit, mut other_member) = (Vec::new(), None, None);
        let mut trace = None;
        if let Some((cold, warm)) = cold.zip(warm) {
            trace = Some(self.trace(target, &cold, &warm, has_session).await?);
        }
        // A first render may differ because it set something up.
        if Masking::default().digest(&first) != Masking::default().digest(&page) {
            again.push(visitor().view(target).await?);
            if has_session {
                revisit = Some(second_visitor.view(target).await?);
            }
        }
        if let Some([_, other]) = members {
            other_member = Some(other.asking(variant).view(target).await?);
        }
        Ok(Sample {
            target: target.to_owned(),
            parameters: Parameters::new(),
            audience: if members.is_some() { Audience::Member } else { Audience::Stranger },
            variant: variant.clone(),
            made_up: false,
            page,
            earlier_cookies: first.cookies,
            revisit,
            again,
            other_member,
            trace,
        })
    }

    /// `has_session` is whether each render began a session.
    async fn trace(&mut self, target: &str, cold: &Logged, warm: &Logged, has_session: bool) -> Result<Trace> {
        let layout = self.harness.layout;
        let only_in = |one: &Logged, other: &Logged| {
            let statements = one.statements.difference(&other.statements);
            Vec::from_iter(statements.flat_map(|statement| self.tracer.analyze(statement).reads))
        };
        let (only_cold, only_warm) = (only_in(cold, warm), only_in(warm, cold));
        let repeated = BTreeSet::from_iter(only_cold.iter().map(skeleton));
        let changing = only_warm.iter().filter(|read| repeated.contains(&skeleton(read)));
        let (own, picked): (Vec<_>, Vec<_>) = changing.partition(|read| has_session && names_a_session(read));
        let session_reads = BTreeSet::from_iter(own.into_iter().map(skeleton));
        let session_tables = BTreeSet::from_iter(session_reads.iter().map(|read| read.table.clone()));
        let written = |logged: &Logged| -> BTreeSet<Name> {
            logged.statements.iter().filter_map(|statement| written_table(statement, layout)).collect()
        };
        let values = |reads: &[Read]| BTreeSet::from_iter(reads.iter().flat_map(criteria));
        let mut trace = Trace {
            own_connection: cold.own_connection && warm.own_connection,
            one_connection: cold.connections.len() < 2 && warm.connections.len() < 2,
            opener: opener(cold).filter(|first| opener(warm) == Some(*first)),
            opaque: !cold.complete || !warm.complete,
            writes: &(&written(cold) & &written(warm)) - &session_tables,
            picks_rows: picked.iter().any(|read| !BTreeSet::from_iter(criteria(read)).is_subset(&values(&only_cold))),
            session_tables,
            ..Trace::default()
        };
        for statement in &warm.statements {
            self.add_statement(&mut trace, statement, false).await?;
        }
        for statement in cold.statements.difference(&warm.statements) {
            self.add_statement(&mut trace, statement, true).await?;
        }
        // A statement that holds the time is another in each render, but each render makes its reads as often.
        let [cold_reads, warm_reads] = [cold, warm].map(|logged| {
            Vec::from_iter(logged.in_order.iter().flat_map(|statement| self.tracer.analyze(statement).reads))
        });
        for (read, seen) in &mut trace.reads {
            let count = |reads: &[Read]| reads.iter().filter(|other| *other == read).count();
            seen.cached = only_cold.contains(read) && count(&cold_reads) > count(&warm_reads);
        }
        trace.steps = self.steps(warm);
        // Nobody keeps a throwaway session's id, so no write to its row can matter.
        trace.reads.retain(|read, _| !(names_a_session(read) && session_reads.contains(&skeleton(read))));
        trace.picks_rows |= trace.text.contains("rand()");
        let mut origins = IdOrigins::new(target);
        for statement in &cold.in_order {
            origins.follow(&self.tracer.analyze(statement).reads, self.results.get(statement), layout);
        }
        trace.foreign_ids = origins.finish();
        Ok(trace)
    }

    fn steps(&self, logged: &Logged) -> Vec<Step> {
        static LAST_ORDER: LazyLock<Regex> = LazyLock::new(|| {
            Regex::new(r"(?i)\sORDER\s+BY\s+[\w.`]+(?:\s+ASC|\s+DESC)?(?:\s*,\s*[\w.`]+(?:\s+ASC|\s+DESC)?)*\s*$")
                .expect("a fixed expression")
        });
        let fields = |reads: &[Read]| -> BTreeSet<(Name, Name)> {
            let of = |read: &Read| {
                Vec::from_iter(read.steering.union(&read.shown).map(|column| (read.table.clone(), column.clone())))
            };
            reads.iter().flat_map(of).collect()
        };
        let (mut trail, mut given) = (Trail::default(), None::<Arc<Cells>>);
        let step = |statement @ Statement { schema, text }: &Statement| {
            let reads = self.tracer.analyze(statement).reads;
            let unordered = Statement { schema: schema.clone(), text: LAST_ORDER.replace(text, "").into() };
            let unordered = Some(self.tracer.analyze(&unordered).reads).filter(|others| others.len() == reads.len());
            let orders = unordered.map(|others| &fields(&reads) - &fields(&others)).unwrap_or_default();
            let before = std::mem::replace(&mut given, self.results.get(statement).cloned().flatten());
            let is_led =
                before.is_some_and(|cells| reads.iter().flat_map(criteria).all(|asked| cells.contains(&asked.value)));
            Step { trail: trail.follow(text.as_bytes(), &reads), reads, is_led, orders }
        };
        logged.in_order.iter().map(step).collect()
    }

    /// Adds a statement's reads to a trace. A plain SELECT is run once, to see what it gives.
    async fn add_statement(&mut self, trace: &mut Trace, statement: &Statement, cold: bool) -> Result<()> {
        let (Statement { schema, text }, layout) = (statement, self.harness.layout);
        let analysis = self.tracer.analyze(statement);
        let is_ours = schema.is_empty() || layout.tables.values().any(|table| table.path.schema == *schema);
        trace.opaque |= is_ours && analysis.opaque.is_some();
        trace.text += &text.to_lowercase();
        let reads_any = |is_wanted: &dyn Fn(&Name) -> bool| analysis.reads.iter().any(|read| is_wanted(&read.table));
        let is_due = !self.results.contains_key(statement) || reads_any(&|table| trace.writes.contains(table));
        if analysis.repeatable && is_due && reads_any(&|table| layout.tables.contains_key(table)) {
            let db = self.harness.db();
            db.try_run(&format!("USE {}", quoted(schema))).await?;
            let rows = unless_refused(db.text(text).await)?.filter(|rows| !rows.is_empty());
            let cut = |cell: String| cell[..cell.floor_char_boundary(MOST_BYTES)].to_owned();
            let cells = rows.map(|rows| rows.into_iter().take(MOST_ROWS).flatten().map(cut).collect::<Cells>());
            self.results.insert(statement.clone(), cells.map(Arc::new));
        }
        let result = self.results.get(statement).cloned().flatten();
        let shown =
            Vec::from_iter(analysis.reads.iter().filter(|read| !read.shown.is_empty()).map(|read| read.table.clone()));
        for (read, links) in analysis.reads.into_iter().zip(self.tracer.links(statement)) {
            trace.links.entry(read.clone()).and_modify(|known| *known = &*known & &links).or_insert(links);
            let others = Vec::from_iter(shown.iter().filter(|table| **table != read.table).cloned());
            if !others.is_empty() {
                trace.joins.entry(read.clone()).or_default().extend(others);
            }
            trace.reads.entry(read).or_insert(Seen { cold, ..Seen::default() }).answered |= result.is_some();
        }
        trace.results.extend(result);
        Ok(())
    }
}

/// The outline of a render's first statement, unless a later one has it too.
fn opener(logged: &Logged) -> Option<u32> {
    let mut outlines = logged.in_order.iter().map(|statement| Footprint::outline(statement.text.as_bytes()));
    outlines.next().filter(|first| outlines.all(|later| later != *first))
}

/// Whether a read asks for a row by a long random word.
fn names_a_session(read: &Read) -> bool {
    criteria(read).any(|Criterion { value, .. }| value.len() >= SHORTEST_SESSION_ID && !value.contains([' ', '/', ':']))
}

/// The first table of staging's that a write names.
fn written_table(Statement { schema, text }: &Statement, layout: &Layout) -> Option<Name> {
    let text =
        text.trim_start().strip_prefix("/*").and_then(|rest| rest.split_once("*/")).map_or(&**text, |(_, rest)| rest);
    let mut words = text.split(|c: char| !c.is_alphanumeric() && !"_$".contains(c)).filter(|word| !word.is_empty());
    words.next().filter(|verb| ["insert", "replace", "update", "delete"].contains(&&*verb.to_lowercase()))?;
    words.take(6).map(|word| layout.schemas.table(schema, word)).find(|table| layout.tables.contains_key(table))
}
