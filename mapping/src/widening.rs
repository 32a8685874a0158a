//! The reasons for which a change or a watch covers more than it had to.

use std::fmt;

/// Why a change is wider than the write behind it, or a watch wider than the read. The constants are the reasons;
/// compare with those, and show one by its [`label`](Self::label).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Widening(pub &'static str);

impl Widening {
    /// A short, fixed, kebab-case name for logs and metrics.
    pub const fn label(self) -> &'static str {
        self.0
    }
}

impl fmt::Display for Widening {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.label())
    }
}

/// Reasons that come from the binlog.
impl Widening {
    /// A foreign key may have changed child rows, which are not logged.
    pub const CASCADE: Self = Self("cascade");
    /// The write was logged as SQL text.
    pub const STATEMENT: Self = Self("statement");
    /// A write that was logged as text may have run a trigger or function that the account cannot read.
    pub const HIDDEN_CODE: Self = Self("hidden-code");
    /// A table or other object was created, altered, truncated or dropped.
    pub const DDL: Self = Self("ddl");
    /// The transaction has more rows than are kept.
    pub const LARGE_TRANSACTION: Self = Self("large-transaction");
    /// The row has hidden columns, or its table has been altered since.
    pub const COLUMNS_DIFFER: Self = Self("columns-differ");
    /// The table is system-versioned, so a delete is logged as an update.
    pub const SYSTEM_VERSIONED: Self = Self("system-versioned");
    /// The row event holds only the edit to a JSON value.
    pub const PARTIAL_JSON: Self = Self("partial-json");
    /// Two tables have the same name in lower case.
    pub const NAMES_DIFFER_BY_CASE: Self = Self("names-differ-by-case");
    /// The table has a column type whose width is not known.
    pub const UNREADABLE_TYPE: Self = Self("unreadable-type");
    /// A row event could not be read.
    pub const UNREADABLE_ROW: Self = Self("unreadable-row");
    /// A logged statement could not be read.
    pub const UNREADABLE_STATEMENT: Self = Self("unreadable-statement");
    /// An event is unknown or damaged, or reports an incident.
    pub const UNREADABLE_EVENT: Self = Self("unreadable-event");
    /// An XA transaction ended whose rows were logged before the stream began.
    pub const XA_PREPARED_EARLIER: Self = Self("xa-prepared-earlier");
    /// The stream could not resume where it was.
    pub const POSITION_LOST: Self = Self("position-lost");
}

/// Reasons that come from the mapping and the analysis of queries.
impl Widening {
    /// The table is not in the mapping, or the account cannot see it.
    pub const UNKNOWN_TABLE: Self = Self("unknown-table");
    /// The column is not in the mapping.
    pub const UNKNOWN_COLUMN: Self = Self("unknown-column");
    /// A query could not be analysed.
    pub const UNREAD_SQL: Self = Self("unread-sql");
    /// A query reads a view whose definition is hidden.
    pub const UNREAD_VIEW: Self = Self("unread-view");
    /// A query calls a function that is not known to be built in.
    pub const STORED_FUNCTION: Self = Self("stored-function");
}
