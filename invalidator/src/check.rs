//! The start-up checks: everything that would make the binlog miss a write, with the cure for each.

use mapping::Schemas;
use mysql_async::{Conn, prelude::Queryable};

use crate::error::{self, Error, Problem};
use crate::options::Options;
use crate::schema::configured;
use crate::server::{self, Server};

/// Fails with every problem that rules the server out. Returns those that only cost precision.
pub async fn check(options: &Options) -> Result<Vec<Problem>, Error> {
    let (connector, schemas) = options.resolve()?;
    let mut conn = connector.connect().await?;
    let server = Server::load(&mut conn).await?;
    let outcome = inspect(&mut conn, &server, &schemas).await;
    let _ = conn.disconnect().await;
    outcome
}

/// [`check`], on a connection that is open.
pub async fn inspect(conn: &mut Conn, server: &Server, schemas: &Schemas) -> Result<Vec<Problem>, Error> {
    let (mut fatal, mut advice) = (Vec::new(), Vec::new());
    let grants = server::grants(conn).await?;
    let account: String = conn.query_first("SELECT CURRENT_USER()").await?.unwrap_or_default();
    let (user, host) = account.rsplit_once('@').unwrap_or((&account, "%"));
    let account = format!("'{}'@'{host}'", user.replace('\'', "''"));
    let grant = |privileges: &str, on: &str| format!("GRANT {privileges} ON {on}.* TO {account};");
    let configure = |lines: &str| format!("put {lines} under [mysqld] in the server's configuration, and restart it");

    if server.variable("log_bin") != "ON" {
        let cure = configure("`log_bin = binlog`, `binlog_format = ROW` and `server_id = 1`");
        fatal.push(problem("the binlog is off (log_bin = OFF)", cure));
    }
    if !server.variable("binlog_storage_engine").is_empty() {
        fatal
            .push(problem("the binlog is kept inside InnoDB", "remove `binlog_storage_engine` and restart the server"));
    }
    if !grants.has("REPLICATION SLAVE", "*") && !grants.has("REPLICATION REPLICA", "*") {
        fatal.push(problem("the account may not read the binlog", grant("REPLICATION SLAVE", "*")));
    }
    let format = server.variable("binlog_format");
    match server.binlog_status(conn).await {
        Ok([_, _, only, ignored]) => {
            let lists = |list: &str, schema: &String| list.split(',').any(|name| name.eq_ignore_ascii_case(schema));
            let left_out = |schema: &String| lists(&ignored, schema) || !only.is_empty() && !lists(&only, schema);
            if !only.is_empty() || !ignored.is_empty() {
                // Statements are filtered by the session's current schema, not by the one that they write to.
                let list = if format != "ROW" || configured(schemas).any(left_out) { &mut fatal } else { &mut advice };
                let what =
                    format!("the binlog leaves writes out (binlog_do_db = {only:?}, binlog_ignore_db = {ignored:?})");
                list.push(problem(what, "remove both settings from the server's configuration, and restart it"));
            }
            let applies_others = server.is_replica(conn).await? || server.variable("wsrep_on") == "ON";
            if applies_others
                && !["log_slave_updates", "log_replica_updates"].iter().any(|v| server.variable(v) == "ON")
            {
                let what = "this replica does not log the writes that it copies (log_slave_updates = OFF)";
                fatal.push(problem(what, configure("`log_slave_updates = ON`")));
            }
        }
        Err(error) if error::code(&error) == Some(error::PRIVILEGE_NEEDED) => {
            fatal.push(problem("the account may not ask for the binlog's position", grant("REPLICATION CLIENT", "*")));
        }
        Err(error) => return Err(error.into()),
    }
    for schema in configured(schemas) {
        let quoted = mapping::sql::quoted(schema);
        if !grants.has("SELECT", schema) {
            let what = format!("the account cannot see every column and foreign key of {quoted}");
            fatal.push(problem(what, grant("SELECT, SHOW VIEW", &quoted)));
        }
    }
    if format != "ROW" {
        let effect = if configured(schemas).all(|schema| grants.show_code(schema)) {
            "the pages of whole tables"
        } else {
            "every page, since triggers and functions are hidden without the TRIGGER and EXECUTE grants"
        };
        let what = format!("with binlog_format = {format}, a write drops {effect}");
        advice.push(problem(what, "SET GLOBAL binlog_format = 'ROW'; and put the same in the server's configuration"));
    }
    if !server.mariadb && !server.has_gtids() {
        let what = "without GTIDs, a write is taken to be visible after `visibility_delay`";
        advice.push(problem(what, configure("`gtid_mode = ON` and `enforce_gtid_consistency = ON`")));
    }
    if fatal.is_empty() { Ok(advice) } else { Err(Error::Unfit(fatal)) }
}

fn problem(what: impl Into<String>, cure: impl Into<String>) -> Problem {
    Problem { what: what.into(), cure: cure.into() }
}
