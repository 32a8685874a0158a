//! A fill's watches: its reads, less what the mapping shows unused, plus what the tap cannot see.

use std::{
    cell::LazyCell,
    collections::BTreeSet,
    hash::{BuildHasher, RandomState},
    sync::{Arc, LazyLock},
    time::Duration,
};

use foldhash::{HashMap, HashSet};
use mapping::{
    Mapping, Name, Operand, Parameters, Route, Trail, Unused, Via, Watch,
    sql::{Analysis, Analyzer, Read},
};

use super::{attribution::Attributed, event::Observed, report::Fallback};
use crate::statement::Statement;

/// What the mapping says of one page.
pub struct Mapped<'a> {
    /// The whole mapping.
    pub mapping: &'a Mapping,
    /// The page's route.
    pub route: &'a Route,
    /// Whether the page is for one visitor with a session.
    pub personal: bool,
    /// The values of the route's parameters in the page's URL.
    pub parameters: &'a Parameters,
}

/// One watch of a page, and what is known of the read behind it.
pub struct Watched {
    pub watch: Watch,
    /// The statement that can tell whether a change that matches the watch mattered.
    pub check: Option<Arc<Statement>>,
    /// See [`Observed::snapshot`].
    pub snapshot: Option<Duration>,
}

impl Mapped<'_> {
    /// The page's watches by the mapping alone, each with the way that its data reaches the page.
    pub fn watches(&self) -> impl Iterator<Item = (Watch, Via)> {
        self.route.dependencies(self.personal).map(|dependency| (dependency.bind(self.parameters), dependency.via))
    }

    /// A hash that the fills of one page share. Its key is secret, so no visitor can make two pages collide.
    pub(crate) fn hash(&self) -> u64 {
        static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        KEY.hash_one((self.route.route.as_str(), self.parameters, self.personal))
    }

    /// The rows that the page's URL names, and that every page of the route asks for.
    pub(super) fn named_rows(&self) -> NamedRows<'_> {
        let rows = if self.personal { Vec::new() } else { self.route.asked_by(self.parameters) };
        NamedRows { rows, parameters: self.parameters }
    }

    /// Whether the prober saw the route make reads of all these kinds. `None` if the mapping does not say.
    pub(super) fn knows(&self, analyzer: &Analyzer, attributed: &Attributed) -> Option<bool> {
        let known = if self.personal { &self.route.session_reads } else { &self.route.reads };
        let is_known = |observed: &Arc<Observed>| {
            observed.analysis(analyzer).reads.iter().all(|read| known.contains(&read.kind()))
        };
        (!known.is_empty()).then(|| attributed.statements.iter().all(is_known))
    }

    /// The page's watches by the statements that it may have made. `prunes` is whether to believe the mapping's word on
    /// what the route leaves unused.
    pub(super) fn narrow(
        &self,
        analyzer: &Analyzer,
        attributed: &Attributed,
        prunes: bool,
    ) -> Result<Vec<Watched>, Fallback> {
        let mapped: Vec<_> = self.watches().collect();
        let unused = match (prunes, self.personal) {
            (true, false) => self.route.unused_by(self.parameters),
            // A visitor who makes other reads than the prober's member did may have another role, and see more.
            (true, true) if self.knows(analyzer, attributed) == Some(true) => {
                self.route.session_unused.iter().map(|unused| unused.bind(self.parameters)).collect()
            }
            _ => Vec::new(),
        };
        let is_anothers = |read: &Read| {
            let is_known = self.mapping.tables.contains_key(&read.table);
            attributed.mixed && prunes && is_known && !mapped.iter().any(|(watch, _)| watch.table == read.table)
        };
        let (mut watches, mut tables, mut seen) = (Vec::new(), BTreeSet::new(), HashSet::default());
        let mut on_trails =
            if prunes && !self.personal { self.unused_on_trails(analyzer, attributed) } else { HashMap::default() };
        for (at, observed) in attributed.statements.iter().enumerate() {
            let on_trail = on_trails.remove(&at).unwrap_or_default();
            let (Statement { query, result, found_rows }, snapshot) = (&*observed.statement, observed.snapshot);
            if on_trail.is_empty()
                && !seen.insert((query, result.get().map(|outcome| outcome.digest), found_rows.get(), snapshot))
            {
                continue;
            }
            let analysis = observed.analysis(analyzer);
            analysis.opaque.map_or(Ok(()), |why| Err(Fallback::Opaque(why)))?;
            let check = can_check(&observed.statement, &analysis).then(|| observed.statement.clone());
            let own = analysis.reads.iter().filter(|read| !is_anothers(read));
            let pruned: BTreeSet<_> = own.flat_map(|read| read.watches_on_trail(&unused, &on_trail)).collect();
            watches.extend(pruned.into_iter().map(|watch| Watched { watch, check: check.clone(), snapshot }));
            tables.extend(analysis.reads.iter().map(|read| read.table.clone()));
        }
        if tables.is_empty() && mapped.iter().any(|(_, via)| *via == Via::Query) {
            return Err(Fallback::NoReads);
        }
        tables.extend(self.route.conditional.iter().filter(|_| prunes && !self.personal).cloned());
        // A page that was not probed is given every table. One that no public page reads, such as a count of views, can
        // be in no cache either.
        let public = LazyCell::new(|| {
            HashSet::from_iter(
                self.mapping.routes.iter().flat_map(|route| &route.depends).map(|each| &each.watch.table),
            )
        });
        let may_be_cached = |watch: &Watch| self.personal || watch.columns.is_some() || public.contains(&watch.table);
        let unseen = mapped
            .into_iter()
            .filter(|(watch, via)| *via != Via::Query || (!tables.contains(&watch.table) && may_be_cached(watch)));
        watches.extend(unseen.map(|(watch, _)| Watched { watch, check: None, snapshot: None }));
        Ok(watches)
    }

    /// By their places, what the statements leave unused where they stand among those of their connections.
    fn unused_on_trails(&self, analyzer: &Analyzer, attributed: &Attributed) -> HashMap<usize, Vec<Unused>> {
        let mut by_connection = HashMap::<_, Vec<_>>::default();
        let is_followed = |connection| !self.route.unused_on.is_empty() && attributed.from_start.contains(connection);
        for (at, connection) in attributed.connections.iter().enumerate().filter(|(_, each)| is_followed(each)) {
            by_connection.entry(connection).or_default().push(at);
        }
        let along = |places: Vec<usize>| {
            let (mut trail, own) = (Trail::default(), places.iter().map(|at| &attributed.statements[*at]));
            let analysed = Vec::from_iter(own.map(|each| (&each.statement.query.sql, each.analysis(analyzer))));
            let steps =
                analysed.iter().map(|(sql, analysis)| (trail.follow(sql, &analysis.reads), &analysis.reads[..]));
            places.into_iter().zip(Trail::unused_along(&Vec::from_iter(steps), &self.route.unused_on))
        };
        by_connection.into_values().flat_map(along).collect()
    }
}

/// The rows that a page's URL names.
pub struct NamedRows<'a> {
    rows: Vec<Watch>,
    parameters: &'a Parameters,
}

impl NamedRows<'_> {
    /// Whether a statement asks for one of them, and for no other row.
    pub fn are_asked_by(&self, observed: &Observed, analyzer: &Analyzer) -> bool {
        let query = &observed.statement.query;
        // Most statements of other requests are never analysed, since they lack the values.
        let has_value = || {
            let sql = String::from_utf8_lossy(&query.sql);
            query.parameters.is_some() || self.parameters.values().any(|value| sql.contains(value))
        };
        let asks = |read: &Read| self.rows.iter().any(|own| own.table == read.table && read.rows.asks_for(&own.rows));
        !self.rows.is_empty() && has_value() && observed.analysis(analyzer).reads.iter().any(asks)
    }

    /// Whether there are such rows, and no statement names one in any spelling, such as `7` for `/item/007`.
    pub fn are_missing_from(&self, statements: &[Arc<Observed>], analyzer: &Analyzer) -> bool {
        let names_one = |observed: &Arc<Observed>| {
            observed.analysis(analyzer).reads.iter().any(|read| self.rows.iter().any(|own| may_name(read, own)))
        };
        !self.rows.is_empty() && !statements.iter().any(names_one)
    }
}

/// Whether a read compares a column of `own` with a value that may be the same as `own` has.
fn may_name(read: &Read, own: &Watch) -> bool {
    let differ = |a: &Operand, b: &Operand| match (a, b) {
        (Operand::Literal(a), Operand::Literal(b)) => a.equals(b) == Some(false),
        _ => false,
    };
    let is_compared = |column: &Name, value: &Operand| {
        let compared = read.rows.leaves().into_iter().filter(|(other, _)| *other == column);
        compared.flat_map(|(_, others)| others).any(|other| !differ(value, other))
    };
    read.table == own.table
        && own.rows.leaves().into_iter().any(|(column, values)| values.iter().any(|value| is_compared(column, value)))
}

fn can_check(statement: &Statement, analysis: &Analysis) -> bool {
    let Statement { query, result, found_rows } = statement;
    let counts = || query.sql.windows(19).any(|word| word.eq_ignore_ascii_case(b"SQL_CALC_FOUND_ROWS"));
    // In some character sets a backslash or backtick can be half of a letter, and the server would then read another statement.
    let unambiguous =
        query.session.utf8 || query.sql.is_ascii() || !query.sql.iter().any(|byte| matches!(byte, b'\\' | b'`'));
    analysis.repeatable
        && unambiguous
        && !query.session.private
        && result.get().is_some()
        && query.parameters.iter().flatten().all(|parameter| parameter.can_be_sent_again())
        && (found_rows.get().is_some() || !counts())
}
