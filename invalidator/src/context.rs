//! What the [`Invalidator`](crate::Invalidator) shares with its background task.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use mapping::{Catalog, Schemas};
use mysql_async::Conn;
use parking_lot::Mutex;

use crate::bookmark::Bookmark;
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
    /// How far the stream has come. Before it has begun, where an earlier process stopped.
    pub bookmark: Mutex<Option<Bookmark>>,
    /// Whether the bookmark is an earlier process's, and has not been tried.
    pub may_resume: AtomicBool,
    catalog: Mutex<Arc<Catalog>>,
}

impl Context {
    pub fn new(options: Options, sink: Arc<dyn Sink>, bookmark: Option<Bookmark>) -> Result<Self, Error> {
        let (connector, schemas) = options.resolve()?;
        let progress = Progress::new(&options, sink);
        Ok(Self {
            connector,
            schemas,
            progress,
            options,
            may_resume: bookmark.is_some().into(),
            bookmark: Mutex::new(bookmark),
            catalog: Mutex::default(),
        })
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
