//! A mapped site with a database. `/item/N` watches row N, and every `/list/N` watches the row after the last of those.

use serde_json::json;
use testkit::MariaDb;

use crate::origin::Origin;

pub const KEYS: u32 = 100_000;
pub const LISTED: u32 = KEYS + 1;

pub struct Items {
    pub origin: Origin,
    pub database: String,
    mapping: tempfile::NamedTempFile,
    server: MariaDb,
}

impl Items {
    pub async fn start() -> anyhow::Result<Self> {
        let (origin, server, mapping) = (Origin::start().await?, MariaDb::start(), tempfile::NamedTempFile::new()?);
        let database = server.create_database("site");
        server.sql(&format!(
            "USE site; CREATE TABLE item (id INT PRIMARY KEY, n INT) SELECT seq id, 0 n FROM seq_1_to_{LISTED}"
        ));
        let site = Self { origin, database, mapping, server };
        site.write_mapping(0)?;
        Ok(site)
    }

    /// The lines of a cache's config, with `more` after them.
    pub fn settings(&self, more: &str) -> String {
        format!("database = {:?}\nmapping = {:?}\n{more}", self.database, self.mapping.path())
    }

    pub fn update(&self, id: u32) -> String {
        format!("UPDATE site.item SET n = n + 1 WHERE id = {id};")
    }

    pub fn sql(&self, statements: &str) {
        self.server.sql(statements);
    }

    /// Each edition has a route of its own, so that loading it empties the store.
    pub fn write_mapping(&self, edition: u64) -> anyhow::Result<()> {
        let route = |folder: &str, id: &str| {
            let depends = json!([{"table": "item", "rows": format!("id = {id}")}]);
            json!({"route": format!("{folder}/{{id:int}}"), "anonymous": "shared", "depends": depends})
        };
        let routes =
            [route("/item", "{id}"), route("/list", &LISTED.to_string()), route(&format!("/edition{edition}"), "{id}")];
        let file = json!({"version": 1, "tables": {"item": ["id", "n"]}, "routes": routes});
        Ok(std::fs::write(&self.mapping, file.to_string())?)
    }
}
