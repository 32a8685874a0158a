//! Check before dropping: asks a matched query again, so that the pages stay for which its result has not changed.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use mysql_async::{Conn, Opts, OptsBuilder, Params, Value, prelude::Queryable};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};

use super::{
    protocol::rows::{Rows, binary, text},
    report::Report,
};
use crate::{
    database,
    statement::{Digest, Parameter, Query, Session, Statement},
};

/// The most checks that run at once, and the most connections that they hold.
pub const PARALLEL_CHECKS: usize = 4;
/// For how long a round's checks wait for the budget of later seconds.
const LONGEST_ROUND: Duration = Duration::from_secs(3);
const SECOND: Duration = Duration::from_secs(1);

/// The `[checks]` table of the config.
#[derive(Clone, Copy, PartialEq, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// The most checks in a second. 0 turns them off.
    pub rate: u32,
    /// The most time that the checks of one second take, and that any one of them takes.
    #[serde(with = "humantime_serde")]
    pub time: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self { rate: 1000, time: Duration::from_millis(500) }
    }
}

/// A query, and whether the application also asked for its FOUND_ROWS().
type Question = (Query, bool);
/// The digests of a query's rows, and of its FOUND_ROWS() if that was asked for.
type Answer = (Digest, Option<Digest>);

/// Asks queries again, within a budget.
pub struct Checker {
    options: Opts,
    settings: Settings,
    report: Arc<Mutex<Report>>,
    running: Semaphore,
    /// Each with the session that it has been given, the longest unused first.
    idle: Mutex<Vec<(Conn, Arc<Session>)>>,
    spent: Mutex<Spent>,
}

/// What the checks of the current second have used of the budget.
struct Spent {
    since: Instant,
    checks: u32,
    time: Duration,
}

/// The checks for changes that are all visible by now, so that one answer serves every page that made a query.
pub struct Round<'a> {
    checker: &'a Checker,
    ends: Instant,
    answers: Mutex<HashMap<Question, Arc<OnceCell<Option<Answer>>>>>,
}

impl Round<'_> {
    /// Whether all of a page's matched statements give what they gave it. They are not asked if that would take longer
    /// than the page's `render` did.
    pub async fn unchanged(&self, statements: &[Arc<Statement>], render: Duration) -> bool {
        let unchanged = self.compare(statements, render).await;
        let mut report = self.checker.report.lock();
        *if unchanged { &mut report.pages_kept } else { &mut report.pages_not_kept } += 1;
        unchanged
    }

    async fn compare(&self, statements: &[Arc<Statement>], render: Duration) -> bool {
        let question = |statement: &Statement| (statement.query.clone(), statement.found_rows.get().is_some());
        let unasked = statements.iter().filter(|statement| !self.answers.lock().contains_key(&question(statement)));
        let cost: Duration = unasked.filter_map(|statement| Some(statement.result.get()?.took)).sum();
        if cost > render.min(self.checker.settings.time) {
            return false;
        }
        for statement in statements {
            let question = question(statement);
            let answer = self.answers.lock().entry(question.clone()).or_default().clone();
            let answer = answer.get_or_init(|| self.checker.ask_within_budget(&question, self.ends)).await;
            let seen = statement.result.get().map(|outcome| (outcome.digest, statement.found_rows.get().copied()));
            if seen.is_none() || *answer != seen {
                return false;
            }
        }
        true
    }
}

impl Checker {
    pub fn new(options: Opts, settings: Settings, report: Arc<Mutex<Report>>) -> Self {
        let spent = Mutex::new(Spent { since: Instant::now(), checks: 0, time: Duration::ZERO });
        Self { options, settings, report, running: Semaphore::new(PARALLEL_CHECKS), idle: Mutex::default(), spent }
    }

    /// Whether the budget allows any check.
    pub fn is_on(&self) -> bool {
        self.settings.rate > 0 && !self.settings.time.is_zero()
    }

    pub fn round(&self, may_wait: bool) -> Round<'_> {
        Round { checker: self, ends: Instant::now() + LONGEST_ROUND * may_wait.into(), answers: Mutex::default() }
    }

    async fn ask_within_budget(&self, question: &Question, deadline: Instant) -> Option<Answer> {
        let _running = self.running.acquire().await;
        while let Err(renewal) = self.spend(Instant::now()) {
            if renewal > deadline {
                self.report.lock().checks_over_budget += 1;
                return None;
            }
            tokio::time::sleep_until(renewal.into()).await;
        }
        let started = Instant::now();
        // The server stops the query itself. This covers a server that has gone quiet.
        let answer = tokio::time::timeout(self.settings.time + SECOND, self.ask(question)).await;
        self.spent.lock().time += started.elapsed();
        let (cause, cure) = match answer {
            Ok(Ok(answer)) => {
                self.report.lock().checks += 1;
                return Some(answer);
            }
            // The server's message may quote the query, so only its code is told.
            Ok(Err(mysql_async::Error::Server(error))) => (format!("error {}", error.code), cure(error.code)),
            Ok(Err(_)) => ("no connection".into(), "check that the database is running"),
            Err(_) => ("no answer".into(), "check the database's load"),
        };
        self.report.lock().fail_check(cause, cure);
        None
    }

    /// Takes one check from this second's budget, or says when there will be a new one.
    fn spend(&self, now: Instant) -> Result<(), Instant> {
        let mut spent = self.spent.lock();
        if now - spent.since >= SECOND {
            *spent = Spent { since: now, checks: 0, time: Duration::ZERO };
        }
        let is_left = spent.checks < self.settings.rate && spent.time < self.settings.time;
        spent.checks += u32::from(is_left);
        if is_left { Ok(()) } else { Err(spent.since + SECOND) }
    }

    async fn ask(&self, question @ (query, _): &Question) -> mysql_async::Result<Answer> {
        if let Some(connection) = self.take_idle(&query.session) {
            match self.ask_on(connection, question).await {
                // The server has closed it since it was last used.
                Err(error) if error.is_fatal() => {}
                answer => return answer,
            }
        }
        self.ask_on(self.connect(&query.session).await?, question).await
    }

    /// An idle connection that has this session. If there is none, room is made for a new one.
    fn take_idle(&self, session: &Arc<Session>) -> Option<Conn> {
        let mut idle = self.idle.lock();
        if let Some(at) = idle.iter().rposition(|(_, other)| other == session) {
            return Some(idle.remove(at).0);
        }
        let surplus = idle.len().saturating_sub(self.running.available_permits());
        idle.drain(..surplus);
        None
    }

    /// The connection becomes idle again only after a success.
    async fn ask_on(&self, mut connection: Conn, (query, counts): &Question) -> mysql_async::Result<Answer> {
        let mut rows = Rows::default();
        match &query.parameters {
            None => connection.query_iter(&*query.sql).await?.for_each_and_drop(|row| rows.push(&text(row))).await?,
            Some(parameters) => {
                let parameters = Params::from(parameters.iter().map(value).collect::<Vec<_>>());
                let result = connection.exec_iter(&*query.sql, parameters).await?;
                result.for_each_and_drop(|row| rows.push(&binary(row))).await?;
            }
        }
        let mut found = Rows::default();
        if *counts {
            connection.query_iter("SELECT FOUND_ROWS()").await?.for_each_and_drop(|row| found.push(&text(row))).await?;
        }
        self.idle.lock().push((connection, query.session.clone()));
        Ok((rows.digest(), counts.then(|| found.digest())))
    }

    async fn connect(&self, session: &Session) -> mysql_async::Result<Conn> {
        let schema = Some(&session.schema).filter(|schema| !schema.is_empty());
        let options = OptsBuilder::from_opts(self.options.clone()).db_name(schema).prefer_socket(false);
        // As in a login, a collation that the server does not know gives its default. MariaDB takes a number for a
        // character set only if it is that of the set's default collation, so the set is named through the collation.
        let known =
            format!("SELECT MIN(collation_name) FROM information_schema.collations WHERE id = {}", session.collation);
        let characters = [
            format!("SET collation_connection = COALESCE(({known}), @@global.collation_connection)"),
            "SET character_set_client = @@character_set_connection, character_set_results = @@character_set_connection"
                .into(),
        ];
        database::connect(options, &[&characters, &session.settings[..]].concat(), self.settings.time).await
    }
}

/// What the operator can do about a server's error.
fn cure(code: u16) -> &'static str {
    match code {
        1044 | 1142 | 1143 | 1227 | 1345 | 1370 => "GRANT SELECT on the application's tables to the user of --database",
        1969 | 3024 => "if the query is this slow for good, raise [checks] time",
        1040 | 1203 | 1226 => "allow the user of --database four more connections",
        _ => "look the code up in the server's manual",
    }
}

fn value(parameter: &Parameter) -> Value {
    match parameter {
        Parameter::Signed(number) => Value::Int(*number),
        Parameter::Unsigned(number) => Value::UInt(*number),
        Parameter::Float(bits) => Value::Float(f32::from_bits(*bits)),
        Parameter::Double(bits) => Value::Double(f64::from_bits(*bits)),
        Parameter::Text(text) => Value::Bytes(text.clone()),
        Parameter::Null | Parameter::WholeDecimal(_) | Parameter::Other => Value::NULL,
    }
}
