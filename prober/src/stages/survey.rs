//! What is each page like before any mutation, and what do its queries read?

use std::collections::HashMap;

use mapping::{Parameters, Pattern, routes};
use tokio::time::Instant;

use crate::{
    discovery::Urls,
    error::Result,
    harness::{CLOCK_TICK, Harness, tracer::Tracer},
    model::sample::{Audience, Sample, Seen, Survey, Trace},
    staging::{connection::unless_refused, general_log::Statement, sql::quoted},
    visitor::Visitor,
};

/// The most URLs of one route that are fetched by strangers.
pub const MOST_SURVEYED: usize = 24;
/// The most of those that members fetch too.
const MOST_WITH_LOGIN: usize = 8;

/// Fetches some URLs of each route as strangers and, given two members, as those. `declared` are the routes that the
/// operator gave, which are never split. What the application writes meanwhile is left standing.
pub async fn run(
    harness: &mut Harness<'_>,
    tracer: &mut Tracer,
    members: Option<&[Visitor; 2]>,
    urls: &Urls,
    declared: &[Pattern],
) -> Result<Survey> {
    let site = harness.site;
    let (mut surveyor, mut survey) = (Surveyor { harness, tracer, answers: HashMap::new() }, Survey::new());
    for (pattern, targets) in urls {
        let count = targets.len().min(MOST_SURVEYED);
        for (at, target) in (0..count).map(|at| &targets[at * targets.len() / count]).enumerate() {
            let mut samples = vec![surveyor.sample(target, None).await?];
            let route = match declared.contains(pattern) {
                true => pattern.clone(),
                false => routes::corrected(pattern, target, |text| looks_up(&samples[0], text)),
            };
            let is_for_members =
                route != *pattern || !samples[0].is_real() || at % count.div_ceil(MOST_WITH_LOGIN) == 0;
            if members.is_some() && is_for_members {
                samples.push(surveyor.sample(target, members).await?);
            }
            survey.entry(route).or_default().extend(samples);
        }
    }
    let finished = Instant::now();
    for (pattern, samples) in &mut survey {
        if let Some(target) = made_up_target(pattern, &samples[0].target) {
            samples.push(Sample { made_up: true, ..surveyor.sample(&target, None).await? });
        }
        samples.iter_mut().for_each(|sample| sample.parameters = pattern.matches(&sample.target).unwrap_or_default());
    }
    // One page of each route is rendered once more, so that a clock in it shows as noise.
    tokio::time::sleep_until(finished + CLOCK_TICK).await;
    for samples in survey.values_mut() {
        let member = members.map(|[one, _]| one.clone());
        for (audience, visitor) in [(Audience::Stranger, Some(site.root.stranger())), (Audience::Member, member)] {
            let first = samples.iter_mut().find(|sample| sample.audience == audience && sample.page.status == 200);
            if let Some((sample, visitor)) = first.zip(visitor) {
                sample.again.push(visitor.send(&sample.target, None).await?);
            }
        }
    }
    Ok(survey)
}

/// A URL of the route whose last parameter is unlikely to name anything.
fn made_up_target(pattern: &Pattern, example: &str) -> Option<String> {
    let (mut values, last) = (pattern.matches(example)?, pattern.parameters().last()?);
    let is_number = values.get(last)?.bytes().all(|byte| byte.is_ascii_digit());
    values.insert(last.to_owned(), if is_number { "987654321" } else { "rowfresh-absent" }.to_owned());
    pattern.spell(&values)
}

/// Whether a part of a page's URL turns up in its queries, as far as can be told. `/admin/users` and `/admin/orders`
/// only look like one route.
fn looks_up(sample: &Sample, text: &str) -> bool {
    let Some(trace) = sample.trace.as_ref().filter(|_| sample.page.status == 200) else { return true };
    let text = text.to_lowercase();
    !text.is_ascii() || ["'#'", "/#'", "/#/"].iter().any(|form| trace.text.contains(&form.replace('#', &text)))
}

struct Surveyor<'s, 'a> {
    harness: &'s mut Harness<'a>,
    tracer: &'s mut Tracer,
    /// Whether each statement gives rows.
    answers: HashMap<Statement, bool>,
}

impl Surveyor<'_, '_> {
    /// Renders a page twice, for the first of the members or else for strangers.
    async fn sample(&mut self, target: &str, members: Option<&[Visitor; 2]>) -> Result<Sample> {
        let site = self.harness.site;
        let visitor = || members.map_or_else(|| site.root.stranger(), |[one, _]| one.clone());
        site.reset_cache().await?;
        let (first, cold) = self.tracer.fetch(self.harness, &visitor(), target).await?;
        let (page, warm) = self.tracer.fetch(self.harness, &visitor(), target).await?;
        // A first render may differ because it set something up.
        let differs = first.digest(&[]) != page.digest(&[]);
        let again = Vec::from_iter(if differs { Some(visitor().send(target, None).await?) } else { None });
        let other_member = match members {
            Some([_, other]) => Some(other.send(target, None).await?),
            None => None,
        };
        let mut trace = None;
        if let Some((cold, warm)) = cold.zip(warm) {
            let own_connection = cold.own_connection && warm.own_connection;
            let opaque = !cold.complete || !warm.complete;
            let trace = trace.insert(Trace { own_connection, opaque, ..Trace::default() });
            for statement in &warm.statements {
                self.add_statement(trace, statement, false).await?;
            }
            for statement in cold.statements.difference(&warm.statements) {
                self.add_statement(trace, statement, true).await?;
            }
        }
        let audience = if members.is_some() { Audience::Member } else { Audience::Stranger };
        let (target, parameters) = (target.to_owned(), Parameters::new());
        Ok(Sample { target, parameters, audience, made_up: false, page, again, other_member, trace })
    }

    /// Adds a statement's reads to a trace. A plain SELECT is run once, to see whether it gives rows.
    async fn add_statement(&mut self, trace: &mut Trace, statement: &Statement, cached: bool) -> Result<()> {
        let (Statement { schema, text }, layout) = (statement, self.harness.layout);
        let analysis = self.tracer.analyze(statement);
        let is_ours = schema.is_empty() || layout.tables.values().any(|table| table.path.schema == *schema);
        trace.opaque |= is_ours && analysis.opaque.is_some();
        trace.text += &text.to_lowercase();
        let reads_ours = analysis.reads.iter().any(|read| layout.tables.contains_key(&read.table));
        if analysis.repeatable && reads_ours && !self.answers.contains_key(statement) {
            let db = self.harness.db();
            db.try_run(&format!("USE {}", quoted(schema))).await?;
            self.answers.insert(statement.clone(), unless_refused(db.has_rows(text).await)? == Some(true));
        }
        for read in analysis.reads {
            let seen = trace.reads.entry(read).or_insert(Seen { answered: false, cached });
            seen.answered |= self.answers.get(statement) == Some(&true);
        }
        Ok(())
    }
}
