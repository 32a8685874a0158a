//! What we ask a server about itself, in the dialect of its kind and version.

use std::collections::HashMap;

use mapping::Grants;
use mysql_async::{Conn, Row, prelude::Queryable};
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::gtid::GtidSet;

/// The two parts of an XA transaction's id, joined.
pub type XaId = Vec<u8>;

/// A place in the binlog. Fields are in the order of comparison.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub file_number: u64,
    pub offset: u64,
    pub file: String,
}

impl Position {
    pub fn new(file: &str, offset: u64) -> Result<Self, Error> {
        let number = file.rsplit_once('.').and_then(|(_, number)| number.parse().ok());
        let file_number = number.ok_or_else(|| Error::PositionLost(format!("{file:?} is not a binlog's name")))?;
        Ok(Self { file_number, offset, file: file.to_owned() })
    }
}

/// A server's settings and identity, as one connection found them.
#[derive(Serialize, Deserialize)]
pub struct Server {
    variables: HashMap<String, String>,
    version: (u16, u16, u16),
    /// A `UUID_SHORT()`: the second at which the server started, above a counter of 24 bits.
    run: u64,
    /// How many `RESET` statements it has run. A reset binlog uses the same names and positions again.
    resets: u64,
    pub mariadb: bool,
}

impl Server {
    pub async fn load(conn: &mut Conn) -> Result<Self, Error> {
        let variables = "SHOW GLOBAL VARIABLES WHERE Variable_name IN ('version', 'log_bin', 'binlog_format', \
            'log_slave_updates', 'log_replica_updates', 'gtid_mode', 'server_id', 'server_uuid', 'hostname', 'port', \
            'wsrep_on', 'binlog_storage_engine')";
        let variables: HashMap<String, String> = conn.query(variables).await?.into_iter().collect();
        let run = conn.query_first("SELECT UUID_SHORT()").await?.unwrap_or(0);
        let mariadb = variables.get("version").is_some_and(|version| version.contains("MariaDB"));
        let resets = status(conn, "Com_reset").await?;
        Ok(Self { variables, version: conn.server_version(), run, resets, mariadb })
    }

    /// Whether this is a MySQL that gives every transaction a GTID.
    pub fn has_gtids(&self) -> bool {
        self.variable("gtid_mode") == "ON"
    }

    /// The value of a global variable that [`Self::load`] asks for, or the empty text if the server lacks it.
    pub fn variable(&self, name: &str) -> &str {
        self.variables.get(name).map_or("", String::as_str)
    }

    /// Whether this is still the run that `other` saw earlier. Across a restart, data can change with no trace in the binlog.
    pub fn is_same_run(&self, other: &Self) -> bool {
        let names = ["server_id", "server_uuid", "hostname", "port"];
        // Within one run the number only rises.
        self.run >> 24 == other.run >> 24
            && self.run > other.run
            && names.iter().all(|name| self.variable(name) == other.variable(name))
    }

    /// Whether a position that was good when `earlier` was loaded still is.
    pub fn continues(&self, earlier: &Self) -> bool {
        self.is_same_run(earlier) && self.resets == earlier.resets
    }

    /// The binlog's file and position, and the lists `binlog_do_db` and `binlog_ignore_db`.
    pub async fn binlog_status(&self, conn: &mut Conn) -> mysql_async::Result<[String; 4]> {
        let renamed = !self.mariadb && self.version >= (8, 2, 0);
        let query = if renamed { "SHOW BINARY LOG STATUS" } else { "SHOW MASTER STATUS" };
        let row: Option<Row> = conn.query_first(query).await?;
        Ok(std::array::from_fn(|at| row.as_ref().and_then(|row| row.get_opt(at)?.ok()).unwrap_or_default()))
    }

    /// The end of the binlog.
    pub async fn end(&self, conn: &mut Conn) -> Result<Position, Error> {
        let [file, offset, ..] = self.binlog_status(conn).await?;
        Position::new(&file, offset.parse().unwrap_or(0))
    }

    /// A position that every committed write lies before. On MariaDB, what lies before it is also visible.
    pub async fn head(&self, conn: &mut Conn) -> Result<Position, Error> {
        if !self.mariadb {
            return self.end(conn).await;
        }
        let rows: Vec<(String, String)> = conn.query("SHOW STATUS LIKE 'binlog\\_snapshot\\_%'").await?;
        let value = |suffix| rows.iter().find(|(name, _)| name.ends_with(suffix)).map_or("", |(_, value)| value);
        Position::new(value("file"), value("position").parse().unwrap_or(0))
    }

    pub async fn is_replica(&self, conn: &mut Conn) -> Result<bool, Error> {
        if self.mariadb {
            return Ok(status(conn, "Slaves_running").await? > 0);
        }
        let query = if self.version >= (8, 0, 22) { "SHOW REPLICA STATUS" } else { "SHOW SLAVE STATUS" };
        Ok(conn.query_first::<Row, _>(query).await?.is_some())
    }
}

/// The privileges of the connection's account.
pub async fn grants(conn: &mut Conn) -> Result<Grants, Error> {
    Ok(Grants::parse(&conn.query::<String, _>("SHOW GRANTS").await?))
}

/// The transactions that MySQL has made visible.
pub async fn executed(conn: &mut Conn) -> Result<GtidSet, Error> {
    gtid_set(conn, "gtid_executed").await
}

/// The transactions to which MySQL has given a GTID, and which have not ended. Those that are logged but not yet
/// visible are among them.
pub async fn owned(conn: &mut Conn) -> Result<GtidSet, Error> {
    gtid_set(conn, "gtid_owned").await
}

async fn gtid_set(conn: &mut Conn, variable: &'static str) -> Result<GtidSet, Error> {
    let text: Option<String> = conn.query_first(format!("SELECT @@GLOBAL.{variable}")).await?;
    text.as_deref().and_then(GtidSet::parse).ok_or_else(|| Error::Database(format!("{variable} is not a set of GTIDs")))
}

/// The XA transactions that are prepared and not yet committed.
pub async fn prepared(conn: &mut Conn) -> Result<Vec<XaId>, Error> {
    Ok(conn.query_map("XA RECOVER", |(_, _, _, id): (i64, i64, i64, Vec<u8>)| id).await?)
}

async fn status(conn: &mut Conn, name: &'static str) -> Result<u64, Error> {
    let row: Option<(String, u64)> = conn.query_first(format!("SHOW GLOBAL STATUS LIKE '{name}'")).await?;
    Ok(row.map_or(0, |(_, value)| value))
}
