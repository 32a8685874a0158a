//! `rowfresh tail`: the changes that the cache would be given, and the routes that each would hit.

use std::{
    fs::File,
    io::{BufReader, Write},
    path::PathBuf,
    sync::Arc,
};

use anyhow::Context;
use invalidator::Invalidator;
use mapping::{Change, RowChange, Schemas, Value};
use tokio_util::sync::CancellationToken;

use crate::{config::Config, site::Site};

/// The arguments of `rowfresh tail`.
#[derive(clap::Args)]
pub struct Flags {
    /// The server to follow: mysql://USER:PASSWORD@HOST:PORT/SCHEMA
    #[arg(long, value_name = "URL", env = "ROWFRESH_DATABASE", hide_env_values = true)]
    database: Option<String>,
    /// Read this binlog file instead of a server
    #[arg(long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// With --file, the schema that the mapping describes
    #[arg(long, value_name = "NAME", requires = "file")]
    schema: Option<String>,
    /// Also print the routes of this mapping that each change would hit
    #[arg(long, value_name = "FILE")]
    mapping: Option<PathBuf>,
    /// The config file of `rowfresh serve`, for its database, mapping and rules
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print the rows' values, which may be private, and not only the columns' names
    #[arg(long)]
    values: bool,
}

struct Printer {
    site: Site,
    values: bool,
    /// Nobody reads our output any more.
    closed: CancellationToken,
}

/// Prints changes until the file ends, or until nobody reads the output any more.
pub async fn run(flags: Flags) -> anyhow::Result<()> {
    let mut config = flags.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
    config.mapping = flags.mapping.or(config.mapping);
    let closed = CancellationToken::new();
    let printer = Printer { site: config.site()?, values: flags.values, closed: closed.clone() };
    if let Some(path) = &flags.file {
        anyhow::ensure!(
            config.mapping.is_none() || flags.schema.is_some(),
            "a mapping names no schema; say which one it describes with --schema"
        );
        let schemas = Schemas { main: flags.schema.unwrap_or_default(), aliases: config.schemas };
        let read = || -> anyhow::Result<()> {
            Ok(invalidator::read_file(BufReader::new(File::open(path)?), &schemas, |changes| printer.print(&changes))?)
        };
        return read().with_context(|| format!("cannot read {}", path.display()));
    }
    let url = flags.database.or(config.database_url()?).context("nothing to read; give --database or --file")?;
    let options = config.onlooker_options(&url);
    let _tailing = Invalidator::start(options, Arc::new(move |changes: Vec<Change>| printer.print(&changes))).await?;
    closed.cancelled().await;
    Ok(())
}

impl Printer {
    fn print(&self, changes: &[Change]) {
        let mut out = std::io::stdout().lock();
        for change in changes {
            let line = self.describe(change) + &self.routes(change);
            // A name may hold anything, terminal controls included.
            if writeln!(out, "{}", line.replace(char::is_control, "\u{fffd}")).is_err() {
                return self.closed.cancel();
            }
        }
    }

    fn describe(&self, change: &Change) -> String {
        match change {
            Change::Everything { why } => format!("everything ({why})"),
            Change::Table { table, columns: None, why } => format!("any row of {table} ({why})"),
            Change::Table { table, columns: Some(columns), why } => {
                format!("any row of {table}: {} ({why})", columns.join(", "))
            }
            Change::Row(row) => {
                let text = match (&row.old, &row.new) {
                    (None, _) => format!("insert {}", row.table),
                    (_, None) => format!("delete {}", row.table),
                    _ => format!("update {}: {}", row.table, row.changed.join(", ")),
                };
                if self.values { format!("{text} {}", values(row)) } else { text }
            }
        }
    }

    /// With a route's parameters left open, a filter matches if it could for any page of the route.
    fn routes(&self, change: &Change) -> String {
        let mapping = &self.site.mapping;
        if mapping.routes.is_empty() {
            return String::new();
        }
        if self.site.ignores(change) {
            return " -> ignored".into();
        }
        let wider = mapping.widen(change);
        let change = wider.as_ref().unwrap_or(change);
        let hit = mapping.routes.iter().filter(|route| {
            change.table().is_none() || route.dependencies(true).any(|dependency| dependency.watch.matches(change))
        });
        let hit: Vec<_> = hit.map(|route| route.route.to_string()).collect();
        let why = wider.as_ref().and_then(Change::widening).map(|why| format!(" ({why})")).unwrap_or_default();
        format!(" -> {}{why}", if hit.is_empty() { "no route".into() } else { hit.join(" ") })
    }
}

fn values(change: &RowChange) -> String {
    let field = |(column, value): (&mapping::Name, &Value)| match value {
        Value::Null => format!("{column}=NULL"),
        Value::Unknown => format!("{column}=?"),
        Value::Int(number) => format!("{column}={number}"),
        Value::Text(text, _) => format!("{column}={text:?}"),
    };
    let row = |row: &[Value]| format!("({})", change.columns.iter().zip(row).map(field).collect::<Vec<_>>().join(", "));
    change.rows().map(row).collect::<Vec<_>>().join(" to ")
}
