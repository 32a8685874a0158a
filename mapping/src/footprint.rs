//! What tells one render's statements from those of the other requests that share its pool of connections.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

/// The most bytes of a statement that its outline rests on.
const OUTLINE_BYTES: usize = 1024;

/// What every render of a route leaves on the one connection that it holds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Footprint {
    /// The [outline](Self::outline) of its first statement, if that is always the same and does not come again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub opener: Option<u32>,
    /// The [kinds](crate::sql::Read::kind) of read that it always makes.
    pub reads: BTreeSet<u32>,
}

impl Footprint {
    /// A short hash of a statement's start, without its numbers and up to its first quoted text.
    pub fn outline(sql: &[u8]) -> u32 {
        let start = sql.iter().take(OUTLINE_BYTES).take_while(|byte| **byte != b'\'');
        let text = Vec::from_iter(start.filter(|byte| !byte.is_ascii_digit()).copied());
        crate::digest::short_hash(&text)
    }
}
