//! A place in the binlog from which a later process can go on.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::server::{Position, Server};

/// Every transaction before it has been delivered. It holds for one run of one server.
#[derive(Clone, Serialize, Deserialize)]
pub struct Bookmark {
    pub(crate) server: Arc<Server>,
    pub(crate) position: Position,
    /// When the position's file was begun. A reset binlog uses the same names again.
    pub(crate) file_begun: Option<u32>,
}
