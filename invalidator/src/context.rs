//! What the [`Invalidator`](crate::Invalidator) shares with its background task.

use std::sync::Arc;
use std::time::Duration;

use mapping::{Catalog, Schemas};
use mysql_async::Conn;
use parking_lot::Mutex;

use crate::connector::Connector;
use crate::error::{Error, within};
use crate::options::Options;
use crate::progress::Progress;
use crate::schema::Schema;
use crate::server::Server;
use crate::sink::Sink;

/// How long the start-up checks, or the reading of a large `information_schema`, may take.
pub const SETUP_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Context {
    pub options: Options,
    pub connector: Connector,
    pub schemas: Schemas,
    pub progress: Progress,
    catalog: Mutex<Arc<Catalog>>,
}

impl Context {
    pub fn new(options: Options, sink: Arc<dyn Sink>) -> Result<Self, Error> {
        let (connector, schemas) = options.resolve()?;
        Ok(Self { connector, schemas, progress: Progress::new(&options, sink), options, catalog: Mutex::default() })
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.catalog.lock().clone()
    }

    /// Reads the schema, and publishes its catalog.
    pub async fn load_schema(&self, conn: &mut Conn, server: &Server) -> Result<Schema, Error> {
        let schema = within(SETUP_TIMEOUT, Schema::load(conn, &self.schemas)).await?;
        self.progress.schema_loaded(within(SETUP_TIMEOUT, server.end(conn)).await?);
        *self.catalog.lock() = schema.catalog.clone();
        Ok(schema)
    }
}
