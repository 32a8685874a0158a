//! Why pages left the store.

use std::{sync::Arc, time::SystemTime};

use mapping::{Change, Name};
use parking_lot::Mutex;
use serde::Serialize;

/// Why a page left the store.
#[derive(Clone, Debug, Serialize)]
#[serde(tag = "cause", rename_all = "kebab-case")]
pub enum Cause {
    /// A write to the database matched it.
    Write(Arc<Write>),
    /// The operator purged it.
    Purge,
    /// A POST or the like to its URL, or any request that may have changed its session.
    Request,
    /// The auditor found it, or another page of its route, stale.
    Audit,
    /// The mapping or the settings that it was stored under were replaced.
    Reload,
    /// Its room was needed.
    Eviction,
    /// Its lifetime had ended.
    Expiry,
    /// The origin gave another answer.
    Replacement,
}

/// Like changes that came one after another. It holds no row's values, but for its key.
#[derive(Debug, Serialize)]
pub struct Write {
    /// When the first of them came.
    #[serde(with = "humantime_serde")]
    pub at: SystemTime,
    /// `insert`, `update`, `delete`, `table` or `everything`.
    pub kind: &'static str,
    /// `None` for a change of everything.
    pub table: Option<Name>,
    /// Those that an update changed.
    pub columns: Vec<Name>,
    /// The key's column and value.
    #[serde(skip)]
    pub key: Option<(Name, Box<str>)>,
    /// Whether their rows are named by texts that were not recorded, so that they may be of any kind.
    #[serde(skip)]
    pub has_hidden_key: bool,
    /// Why they count for more than one row each.
    pub widening: Option<&'static str>,
    /// What they dropped.
    #[serde(serialize_with = "locked")]
    pub effect: Mutex<Effect>,
}

/// How many changes a [`Write`] stands for, and how many pages they dropped.
#[derive(Debug, Default, Serialize)]
pub struct Effect {
    /// The changes that the write stands for.
    pub changes: u64,
    /// The shared pages that they dropped.
    pub shared: u64,
    /// The personal ones.
    pub personal: u64,
    /// Of shared pages only.
    pub examples: Vec<String>,
}

fn locked<S: serde::Serializer>(effect: &Mutex<Effect>, out: S) -> Result<S::Ok, S::Error> {
    effect.lock().serialize(out)
}

fn kind(change: &Change) -> &'static str {
    match change {
        Change::Row(row) if row.old.is_none() => "insert",
        Change::Row(row) if row.new.is_none() => "delete",
        Change::Row(_) => "update",
        Change::Table { .. } => "table",
        Change::Everything { .. } => "everything",
    }
}

impl Write {
    /// A write that so far stands for no change.
    pub fn new(change: &Change, key: Option<(&Name, &str)>) -> Self {
        Self {
            at: SystemTime::now(),
            kind: kind(change),
            table: change.table().cloned(),
            columns: change.updated_columns().unwrap_or_default().to_vec(),
            key: key.map(|(column, value)| (column.clone(), value.into())),
            has_hidden_key: false,
            widening: change.widening().map(mapping::Widening::label),
            effect: Mutex::default(),
        }
    }

    /// Whether the change is like those that this write stands for.
    pub fn describes(&self, change: &Change, key: Option<(&Name, &str)>) -> bool {
        self.kind == kind(change)
            && self.table.as_ref() == change.table()
            && self.columns == change.updated_columns().unwrap_or_default()
            && self.key.as_ref().map(|(column, value)| (column, &**value)) == key
            && self.widening == change.widening().map(mapping::Widening::label)
    }
}
