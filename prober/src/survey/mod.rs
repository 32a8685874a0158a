//! What each page is like before any mutation: who may share it, and what its queries read.

pub mod noise;
pub mod sharing;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::Duration,
};

use mapping::{Parameters, Pattern, sql::Read};
use tokio::time::Instant;

use crate::{
    pages::Urls,
    probe::Bench,
    staging::{quoted, unless_refused},
    visitor::{Page, Visitor},
};

/// The most URLs of one route that are fetched by strangers, and by visitors who have logged in.
pub const MOST_SURVEYED: usize = 24;
const MOST_WITH_LOGIN: usize = 8;
/// Long enough for a clock that counts seconds to move.
pub const TICK: Duration = Duration::from_millis(1100);

/// One URL as anonymous visitors see it, or as logged-in ones do.
pub struct Sample {
    pub target: String,
    pub parameters: Parameters,
    pub session: bool,
    /// A URL that the prober made up, to see what a page reads when its row does not exist.
    pub made_up: bool,
    pub page: Page,
    /// Further renders for the same kind of visitor, and one for another visitor with a session.
    pub again: Vec<Page>,
    pub others: Option<Page>,
    /// `None` without the general log.
    pub reads: Option<Reads>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("answers with status {0}")]
    Status(u16),
    #[error("sets a cookie")]
    SetsCookie,
    #[error("holds a token that is new for each visitor")]
    Token,
    #[error("differs between requests with no write")]
    Unsteady,
    #[error("reads {0}, which was not probed; give --schema")]
    Elsewhere(String),
}

#[derive(Default)]
pub struct Reads {
    pub tables: BTreeMap<Read, Seen>,
    /// Whether a statement could not be followed, and so may read anything.
    pub opaque: bool,
    /// Whether each request made its queries on one connection that it had opened itself.
    pub own_connection: bool,
    /// The statements' text, in lower case.
    text: String,
}

#[derive(Clone, Copy, Default)]
pub struct Seen {
    /// Its query gave rows.
    pub answered: bool,
    /// Only the first of two renders made it, so the application kept the answer.
    pub cached: bool,
}

pub type Surveyed = BTreeMap<Pattern, Vec<Sample>>;

/// Fetches some URLs of each route as strangers and, given two logged-in visitors, as those.
pub async fn survey(
    bench: &mut Bench<'_>,
    members: Option<&[Visitor; 2]>,
    routes: Urls,
    declared: &[Pattern],
) -> anyhow::Result<Surveyed> {
    let mut surveyor = Surveyor { bench, answers: HashMap::new() };
    let mut surveyed = Surveyed::new();
    for (pattern, targets) in routes {
        let count = targets.len().min(MOST_SURVEYED);
        for (at, target) in (0..count).map(|at| &targets[at * targets.len() / count]).enumerate() {
            let mut samples = vec![surveyor.sample(target, None).await?];
            let is_its_own = !declared.contains(&pattern) && !samples[0].uses_its_slug(&pattern);
            if members.is_some() && (is_its_own || !samples[0].is_real() || at % count.div_ceil(MOST_WITH_LOGIN) == 0) {
                samples.push(surveyor.sample(target, members).await?);
            }
            let pattern = if is_its_own { mapping::routes::without_slug(target).parse()? } else { pattern.clone() };
            surveyed.entry(pattern).or_default().extend(samples);
        }
    }
    let finished = Instant::now();
    for (pattern, samples) in &mut surveyed {
        if let Some(target) = absent(pattern, &samples[0].target) {
            samples.push(Sample { made_up: true, ..surveyor.sample(&target, None).await? });
        }
        samples.iter_mut().for_each(|sample| sample.parameters = pattern.matches(&sample.target).unwrap_or_default());
    }
    tokio::time::sleep_until(finished + TICK).await;
    for samples in surveyed.values_mut() {
        for (session, visitor) in [(false, Some(bench.site.stranger())), (true, members.map(|[one, _]| one.clone()))] {
            let first = samples.iter_mut().find(|sample| sample.session == session && sample.page.status == 200);
            if let Some((sample, visitor)) = first.zip(visitor) {
                sample.again.push(visitor.send(&sample.target, None).await?);
            }
        }
    }
    Ok(surveyed)
}

/// A URL of the route whose last parameter is unlikely to name anything.
fn absent(pattern: &Pattern, example: &str) -> Option<String> {
    let (mut values, last) = (pattern.matches(example)?, pattern.parameters().last()?);
    let is_number = values.get(last)?.bytes().all(|byte| byte.is_ascii_digit());
    values.insert(last.to_owned(), if is_number { "987654321" } else { "rowfresh-absent" }.to_owned());
    pattern.spell(&values)
}

struct Surveyor<'a, 'b> {
    bench: &'a mut Bench<'b>,
    /// Whether each statement gives rows.
    answers: HashMap<(String, String), bool>,
}

impl Surveyor<'_, '_> {
    async fn sample(&mut self, target: &str, members: Option<&[Visitor; 2]>) -> anyhow::Result<Sample> {
        let site = self.bench.site;
        let visitor = || members.map_or_else(|| site.stranger(), |[one, _]| one.clone());
        self.bench.reset().await?;
        let (first, cold) = self.bench.listen(&visitor(), target).await?;
        let (page, warm) = self.bench.listen(&visitor(), target).await?;
        // A first render may differ because it set something up.
        let differs = first.digest(&[]) != page.digest(&[]);
        let again = Vec::from_iter(if differs { Some(visitor().send(target, None).await?) } else { None });
        let others = match members {
            Some([_, other]) => Some(other.send(target, None).await?),
            None => None,
        };
        let mut reads = None;
        if let Some((cold, warm)) = cold.zip(warm) {
            let own_connection = cold.own_connection && warm.own_connection;
            let reads = reads.insert(Reads { own_connection, ..Reads::default() });
            for statement in &warm.statements {
                self.note(reads, statement, false).await?;
            }
            for statement in cold.statements.difference(&warm.statements) {
                self.note(reads, statement, true).await?;
            }
        }
        let (target, parameters, session) = (target.to_owned(), Parameters::new(), members.is_some());
        Ok(Sample { target, parameters, session, made_up: false, page, again, others, reads })
    }

    async fn note(&mut self, reads: &mut Reads, statement: &(String, String), cached: bool) -> anyhow::Result<()> {
        let ((schema, text), layout) = (statement, self.bench.layout);
        let analysis = self.bench.analyzer.analyze(schema, text, &[]);
        let is_ours = schema.is_empty() || layout.tables.values().any(|table| table.spelt[0] == *schema);
        reads.opaque |= is_ours && analysis.opaque.is_some();
        reads.text += &text.to_lowercase();
        let reads_ours = analysis.reads.iter().any(|read| layout.tables.contains_key(&read.table));
        if analysis.repeatable && reads_ours && !self.answers.contains_key(statement) {
            let staging = &mut *self.bench.staging;
            staging.try_run(&format!("USE {}", quoted(schema))).await?;
            self.answers.insert(statement.clone(), unless_refused(staging.has_rows(text).await)? == Some(true));
        }
        for read in analysis.reads {
            let seen = reads.tables.entry(read).or_insert(Seen { answered: false, cached });
            seen.answered |= self.answers.get(statement) == Some(&true);
        }
        Ok(())
    }
}

impl Sample {
    pub fn reads(&self) -> impl Iterator<Item = (&Read, &Seen)> {
        self.reads.iter().flat_map(|reads| &reads.tables)
    }

    /// A page that staging has, as opposed to a redirect, an error or a made-up URL.
    pub fn is_real(&self) -> bool {
        self.page.status == 200 && !self.made_up
    }

    pub fn tables(&self) -> BTreeSet<&mapping::Name> {
        self.reads().map(|(read, _)| &read.table).collect()
    }

    /// `/admin/users` and `/admin/orders` only look like one route: a true slug turns up in the page's queries.
    fn uses_its_slug(&self, pattern: &Pattern) -> bool {
        let slug = pattern.matches(&self.target).and_then(|mut parameters| parameters.remove(mapping::routes::SLUG));
        let Some((slug, reads)) = slug.zip(self.reads.as_ref()).filter(|_| self.page.status == 200) else {
            return true;
        };
        let slug = slug.to_lowercase();
        !slug.is_ascii() || ["'#'", "/#'", "/#/"].iter().any(|form| reads.text.contains(&form.replace('#', &slug)))
    }
}
