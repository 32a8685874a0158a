//! Generated queries and writes, with the real server as the judge of the watches and filters made from them.
//! `SOUNDNESS_SEED` changes the run.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use invalidator::{Invalidator, Options};
use mapping::{
    Change, Collation, Filter, RowChange, Unused, Value, Watch,
    sql::{Analysis, Analyzer, Detail},
};
use mysql_async::{Conn, Opts, Row, prelude::Queryable};
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::sync::MutexGuard;

use super::grammar::{COLUMNS, MODES, generate};
use crate::rig::{DATABASE, TURN};

/// Two empty tables and a view, with their binlog and an analyzer.
struct Tables {
    schema: &'static str,
    connection: Conn,
    invalidator: Invalidator,
    changes: Arc<Mutex<Vec<Change>>>,
    analyzer: Analyzer,
    random: StdRng,
    _turn: MutexGuard<'static, ()>,
}

impl Tables {
    async fn create(schema: &'static str) -> Self {
        let (_turn, url) = (TURN.lock().await, DATABASE.create_database(schema));
        DATABASE.sql(&format!(
            "USE {schema}; CREATE TABLE a ({COLUMNS}); CREATE TABLE b LIKE a;
             CREATE VIEW v AS SELECT a.id, b.n FROM a JOIN b ON a.n = b.id WHERE b.folded <> 'a'"
        ));
        let changes = Arc::<Mutex<Vec<Change>>>::default();
        let (collected, options) =
            (changes.clone(), Options { max_lag: Duration::from_secs(60), ..Options::new(&url) });
        let sink = Arc::new(move |batch: Vec<Change>| collected.lock().extend(batch));
        let invalidator = Invalidator::start(options, sink).await.unwrap();
        let analyzer = Analyzer::new(invalidator.catalog(), invalidator.schemas().clone());
        let mut connection = Conn::new(Opts::from_url(&url).unwrap()).await.unwrap();
        connection.query_drop("SET NAMES utf8mb4, sql_mode = ''").await.unwrap();
        let random = StdRng::seed_from_u64(std::env::var("SOUNDNESS_SEED").map_or(6, |seed| seed.parse().unwrap()));
        Self { schema, connection, invalidator, changes, analyzer, random, _turn }
    }

    fn generate(&mut self, template: &str) -> String {
        generate(template, &mut self.random)
    }

    fn analyze(&self, sql: &str) -> Analysis {
        self.analyzer.analyze_in(Detail { ranges: true, utf8: true }, self.schema, sql, &[])
    }

    async fn set_mode(&mut self, round: usize) {
        self.connection.query_drop(format!("SET sql_mode = '{}'", MODES[round % MODES.len()])).await.unwrap();
    }

    /// The changes that a write makes.
    async fn write(&mut self, sql: &str) -> Vec<Change> {
        self.connection.query_drop(sql).await.unwrap();
        self.invalidator.sync().await.unwrap();
        std::mem::take(&mut *self.changes.lock())
    }

    /// Fills `a`, and returns its rows as the binlog has them.
    async fn fill(&mut self) -> Vec<RowChange> {
        let rows = Vec::from_iter((0..60).map(|id| self.generate(&format!("({id}{})", ", <value>".repeat(10)))));
        let changes = self.write(&format!("INSERT IGNORE INTO a VALUES {}", rows.join(", "))).await;
        changes
            .into_iter()
            .map(|change| if let Change::Row(row) = change { row } else { panic!("{change:?}") })
            .collect()
    }

    /// The ids that a query selects; `None` if the server refuses it.
    async fn ids(&mut self, sql: &str) -> Option<BTreeSet<i128>> {
        Some(self.connection.query(sql).await.ok()?.into_iter().collect())
    }

    /// What a page makes of a query: its rows in any order, or only their first column if that is named `used`.
    async fn page(&mut self, sql: &str) -> Option<Vec<String>> {
        let rows: Vec<Row> = self.connection.query(sql).await.ok()?;
        let used = if sql.contains("AS used") { 1 } else { usize::MAX };
        let mut rows =
            Vec::from_iter(rows.into_iter().map(|row| format!("{:?}", Vec::from_iter(row.unwrap().iter().take(used)))));
        rows.sort();
        Some(rows)
    }

    /// The watches of that page.
    fn watches(&self, sql: &str) -> Option<Vec<Watch>> {
        let catalog = self.invalidator.catalog();
        let unused = ["a", "b"].into_iter().filter(|_| sql.contains("AS used")).map(|table| {
            let columns = catalog.tables[table].iter().filter(|column| &***column != "id").cloned().collect();
            Unused { table: table.into(), columns: Some(columns), except: None }
        });
        let (analysis, unused) = (self.analyze(sql), Vec::from_iter(unused));
        analysis.opaque.is_none().then(|| analysis.reads.iter().flat_map(|read| read.watches(&unused)).collect())
    }
}

/// The ids of the rows that `matches` picks.
fn picked(rows: &[RowChange], matches: impl Fn(&RowChange) -> bool) -> BTreeSet<i128> {
    let id = |row: &RowChange| if let Value::Int(id) = row.new.as_ref().unwrap()[0] { id } else { panic!("{row:?}") };
    rows.iter().filter(|row| matches(row)).map(id).collect()
}

fn may_match(filter: &Filter, row: &RowChange) -> bool {
    row.rows().all(|values| filter.may_match(&|column| row.value(values, column)))
}

#[tokio::test]
async fn whenever_a_result_changes_a_watch_matches() {
    let mut tables = Tables::create("tap_sound").await;
    let (mut moved, mut spared) = (0, 0);
    for round in 0..12 {
        tables.set_mode(round).await;
        let mut queries = Vec::new();
        for _ in 0..70 {
            let sql = tables.generate("<query>");
            if let (Some(rows), Some(watches)) = (tables.page(&sql).await, tables.watches(&sql)) {
                queries.push((sql, watches, rows));
            }
        }
        for _ in 0..25 {
            let id = tables.random.random_range(1..5);
            let write = match tables.random.random_range(0..8) {
                0 => format!("DELETE FROM <table> WHERE id = {id}"),
                1..4 => format!("REPLACE INTO <table> VALUES ({id}{})", ", <value>".repeat(10)),
                _ => format!("UPDATE IGNORE <table> SET <name> = <value> WHERE id = {id}"),
            };
            let write = tables.generate(&write);
            let changes = tables.write(&write).await;
            for (sql, watches, before) in &mut queries {
                let Some(after) = tables.page(sql).await else { continue };
                let matched = changes.iter().any(|change| watches.iter().any(|watch| watch.matches(change)));
                assert!(matched || after == *before, "{sql}\nmoved on {write}\n{watches:?}\n{changes:?}");
                moved += usize::from(after != *before);
                spared += usize::from(!matched && !changes.is_empty());
                *before = after;
            }
        }
    }
    println!("{moved} results moved; {spared} times no watch matched");
    assert!(moved > 500 && spared > 2000, "{moved} moved, {spared} spared");
}

#[tokio::test]
async fn a_conditions_filter_has_every_row_that_the_server_selects_whatever_its_operators_and_the_sql_mode() {
    let mut tables = Tables::create("tap_operators").await;
    let (rows, mut narrowed) = (tables.fill().await, 0);
    for (round, mode) in MODES.iter().enumerate() {
        tables.set_mode(round).await;
        for template in ["<trap>", "<trap>", "<simple>", "<test>"].repeat(400) {
            let sql = tables.generate(&format!("SELECT id FROM a x WHERE {template}")).replace("y.", "x.");
            let (Some(selected), analysis) = (tables.ids(&sql).await, tables.analyze(&sql)) else { continue };
            let filter = &analysis.reads[0].rows;
            let watched = picked(&rows, |row| may_match(filter, row));
            let missed = Vec::from_iter(selected.difference(&watched).map(|id| &rows[*id as usize].new));
            assert!(missed.is_empty(), "under '{mode}', {sql}\nselects more than {filter}: {missed:?}");
            narrowed += usize::from(!selected.is_empty() && watched.len() < rows.len());
        }
    }
    println!("{narrowed} filters left rows out");
    assert!(narrowed > 800, "only {narrowed} filters left any row out");
}

#[tokio::test]
async fn a_written_filter_is_sure_of_a_row_only_where_the_server_agrees() {
    let mut tables = Tables::create("tap_filters").await;
    let (rows, mut sure) = (tables.fill().await, 0);
    for _ in 0..2000 {
        let text = tables.generate("<filter>");
        let Some(selected) = tables.ids(&format!("SELECT id FROM a WHERE {text}")).await else { continue };
        let filter: Filter = text.parse().unwrap();
        let (inside, perhaps) =
            (picked(&rows, |row| row.stays_within(&filter)), picked(&rows, |row| may_match(&filter, row)));
        let wrong = Vec::from_iter(
            inside.difference(&selected).chain(selected.difference(&perhaps)).map(|id| &rows[*id as usize].new),
        );
        assert!(wrong.is_empty(), "{text} is wrong about {wrong:?}");
        sure += inside.len();
    }
    assert!(sure > 5000, "filters were sure of only {sure} rows");
}

#[tokio::test]
async fn texts_that_any_folding_collation_holds_equal_are_never_told_apart() {
    let mut tables = Tables::create("tap_folding").await;
    let characters =
        (' '..'\u{500}').chain('\u{3040}'..'\u{3100}').chain('一'..'丠').chain('가'..'갠').map(String::from);
    let pairs = ('a'..='z').flat_map(|first| ('a'..='z').map(move |second| format!("{first}{second}")));
    let texts = Vec::from_iter(
        characters
            .chain(pairs)
            .chain(["и\u{306}".into(), "가\u{11a8}".into()])
            .map(|text| text + "x")
            .chain(["x".into()]),
    );
    let rows =
        texts.iter().enumerate().map(|(at, text)| format!("({at}, {})", mysql_async::Value::from(text).as_sql(false)));
    let table = "CREATE TEMPORARY TABLE texts (at INT, text VARCHAR(4) COLLATE utf8mb4_bin)";
    tables
        .connection
        .query_drop(format!("{table}; INSERT INTO texts VALUES {}", Vec::from_iter(rows).join(", ")))
        .await
        .unwrap();

    // MariaDB lists its newer collations here alone, and without their character set.
    let all = "SELECT collation_name, character_set_name FROM information_schema.collation_character_set_applicability \
        WHERE character_set_name IN ('utf8', 'utf8mb3', 'utf8mb4', 'latin1', 'ascii')";
    let (mut judged, mut equal) = (0, BTreeMap::new());
    for (name, set) in tables.connection.query::<(String, String), _>(all).await.unwrap() {
        let name = if name.starts_with(&set) { name } else { format!("{set}_{name}") };
        if Collation::from_name(&name) != Collation::Folding {
            continue;
        }
        let converted = format!("CONVERT(text USING {set}) COLLATE {name}");
        let groups = format!(
            "SELECT GROUP_CONCAT(at) FROM texts WHERE text = CONVERT({converted} USING utf8mb4) COLLATE utf8mb4_bin GROUP BY {converted} HAVING COUNT(*) > 1"
        );
        tables.connection.query_drop("SET group_concat_max_len = 100000").await.unwrap();
        for group in tables.connection.query::<String, _>(groups).await.unwrap() {
            let mut group = Vec::from_iter(group.split(',').map(|at| &texts[at.parse::<usize>().unwrap()]));
            group.sort();
            equal.insert((group, set.starts_with("utf8")), name.clone());
        }
        judged += 1;
    }
    assert!(judged >= 8, "only {judged} collations were judged");

    let values = |texts: &[&String]| Vec::from_iter(texts.iter().map(|text| Value::text(text, Collation::Folding)));
    for ((group, is_utf8), name) in equal {
        // The binlog's text in other character sets is known only if it is ASCII.
        let rows = values(&Vec::from_iter(group.iter().copied().filter(|text| is_utf8 || text.is_ascii())));
        let literals = values(&group);
        let keys = BTreeSet::from_iter(literals.iter().filter_map(Value::key));
        assert!(rows.is_empty() || keys.len() <= 1, "{name}: {group:?} have several keys");
        for (row, literal) in rows.iter().flat_map(|row| literals.iter().map(move |literal| (row, literal))) {
            assert_ne!(row.equals(literal), Some(false), "{name}: {row:?} = {literal:?}");
        }
    }
}
