//! Reading the server's general log, which shows each page's statements.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use mapping::sql::{Effect, effect};

use super::{
    connection::{Connection, unless_refused},
    journal::{Journal, log_settings},
};

const ENTRIES: &str = "SELECT command_type, thread_id, argument FROM mysql.general_log";

/// A row of the log: its command type, its connection's id and its text.
type Entry = [String; 3];

/// The general log, while it is being read.
pub struct GeneralLog {
    /// The prober's place in a log that it may not empty; `None` in one that it has taken over.
    bookmark: Option<Bookmark>,
    /// The id of the prober's own connection.
    own_thread: String,
    /// Each connection's default schema, where that is known.
    schemas: HashMap<String, String>,
}

/// A statement that the application sent.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Statement {
    /// Its connection's default schema.
    pub schema: String,
    pub text: String,
}

/// What the application sent since the log was last taken.
pub struct Logged {
    pub statements: BTreeSet<Statement>,
    /// The same, in the order in which they came, and as often.
    pub in_order: Vec<Statement>,
    /// The statements of each connection that was used.
    pub connections: Vec<Vec<Statement>>,
    /// Whether they all came by one connection that opened meanwhile.
    pub own_connection: bool,
    /// False if the log was rotated or turned off meanwhile, so that statements may be missing.
    pub complete: bool,
}

/// A place in the log, marked by a numbered statement of the prober's own. The log's times will not serve, since each
/// is written in the time zone of its own connection.
struct Bookmark {
    number: u64,
    /// How many entries are known to come before the mark.
    offset: usize,
}

impl GeneralLog {
    /// Takes the log over or, failing that, follows one that is on already. `None` if neither is allowed.
    pub async fn start(db: &mut Connection, journal: &Journal) -> sqlx::Result<Option<Self>> {
        let [own_thread] = db.row("SELECT CONNECTION_ID()").await?;
        let mut bookmark = None;
        if !log_settings::take_over(db, journal).await? {
            let Some(placed) = unless_refused(Bookmark::place(db, &own_thread).await)?.flatten() else {
                return Ok(None);
            };
            bookmark = Some(placed);
        }
        let open = db.rows("SELECT id, db FROM information_schema.processlist").await?;
        let schemas = open.into_iter().map(|[thread, schema]| (thread, schema)).collect();
        Ok(Some(Self { bookmark, own_thread, schemas }))
    }

    /// Leaves the log as it was found.
    pub async fn stop(self, db: &mut Connection, journal: &Journal) -> sqlx::Result<()> {
        log_settings::restore(db, journal).await
    }

    /// Reads what has been logged since the last call.
    pub async fn take(&mut self, db: &mut Connection) -> sqlx::Result<Logged> {
        let entries = match &mut self.bookmark {
            Some(bookmark) => bookmark.advance(db, &self.own_thread).await?,
            None => {
                let others = format!("{ENTRIES} WHERE thread_id <> CONNECTION_ID()");
                Some(db.rows(&format!("{others}; TRUNCATE mysql.general_log")).await?)
            }
        };
        let complete = entries.is_some();
        let (mut sent, mut in_order, mut opened) = (BTreeMap::<_, Vec<_>>::new(), Vec::new(), BTreeSet::new());
        for [kind, thread, text] in entries.into_iter().flatten().filter(|[_, thread, _]| *thread != self.own_thread) {
            match kind.as_str() {
                "Connect" => {
                    let schema = text.split_once(" on ").and_then(|(_, rest)| rest.rsplit_once(" using "));
                    self.schemas.insert(thread.clone(), schema.unwrap_or_default().0.to_owned());
                    opened.insert(thread);
                }
                "Init DB" => drop(self.schemas.insert(thread, text)),
                "Query" | "Execute" => {
                    let statements = sent.entry(thread.clone()).or_default();
                    let schema = self.schemas.entry(thread).or_insert_with(|| db.schema.clone());
                    let is_use = text.trim_start().get(..3).is_some_and(|word| word.eq_ignore_ascii_case("use"));
                    match is_use.then(|| effect(&text)) {
                        Some(Effect::Schema(named)) => *schema = named,
                        _ => {
                            in_order.push(Statement { schema: schema.clone(), text });
                            statements.extend(in_order.last().cloned());
                        }
                    }
                }
                _ => {}
            }
        }
        Ok(Logged {
            statements: BTreeSet::from_iter(sent.values().flatten().cloned()),
            own_connection: complete && sent.len() < 2 && sent.keys().all(|thread| opened.contains(thread)),
            connections: sent.into_values().collect(),
            in_order,
            complete,
        })
    }
}

impl Bookmark {
    /// Marks the end of the log. `None` if marks do not show in the log's table.
    async fn place(db: &mut Connection, own_thread: &str) -> sqlx::Result<Option<Self>> {
        let [count] = db.row("SELECT COUNT(*) FROM mysql.general_log").await?;
        let mut bookmark = Self { number: 0, offset: count.parse().unwrap_or(0) };
        db.run(&bookmark.mark()).await?;
        Ok(bookmark.advance(db, own_thread).await?.map(|_| bookmark))
    }

    /// Moves to the end of the log, and returns the entries that it passed. `None` if the old mark is gone.
    async fn advance(&mut self, db: &mut Connection, own_thread: &str) -> sqlx::Result<Option<Vec<Entry>>> {
        let old_mark = self.mark();
        self.number += 1;
        db.run(&self.mark()).await?;
        let entries: Vec<Entry> = db.rows(&format!("{ENTRIES} LIMIT {}, {}", self.offset, i64::MAX)).await?;
        let find = |mark: &str| entries.iter().rposition(|[_, thread, text]| thread == own_thread && text == mark);
        let (start, end) = (find(&old_mark), find(&self.mark()));
        self.offset = end.map_or(0, |end| self.offset + end);
        Ok(start.zip(end).map(|(start, end)| entries[start..end].to_vec()))
    }

    fn mark(&self) -> String {
        format!("DO 'rowfresh mark {}'", self.number)
    }
}
