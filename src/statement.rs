//! A statement as the tap saw it, and the state of the connection that ran it.

use std::sync::{Arc, OnceLock};

use mapping::sql::{Effect, Literal};

/// The SHA-256 of a result's rows, each as it stands on the wire after its length.
pub type Digest = [u8; 32];

/// The most `SET` statements that a check repeats.
const MAX_SETTINGS: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Session {
    pub schema: String,
    /// The collation that the client asked for when it connected.
    pub collation: u16,
    /// The `SET` statements that bear on results, in order.
    pub settings: Vec<String>,
    /// It has state that a check could not be given.
    pub private: bool,
    /// Its statements may not mean what they say.
    pub obscure: bool,
}

impl Session {
    pub fn apply(&mut self, effect: Effect, sql: &str) {
        match effect {
            Effect::None => {}
            Effect::Schema(schema) => self.schema = schema,
            Effect::Setting if self.settings.last().is_some_and(|last| last == sql) => {}
            Effect::Setting if self.settings.len() < MAX_SETTINGS => self.settings.push(sql.to_owned()),
            Effect::Setting | Effect::Private => self.private = true,
            Effect::Obscure => self.obscure = true,
        }
    }
}

/// A value bound to a prepared statement.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Parameter {
    Null,
    Signed(i64),
    Unsigned(u64),
    Text(Vec<u8>),
    /// A type that is neither filtered on nor sent again.
    Other,
}

impl Parameter {
    pub fn literal(&self) -> Literal {
        match self {
            Self::Signed(number) => Literal::Integer((*number).into()),
            Self::Unsigned(number) => Literal::Integer((*number).into()),
            Self::Text(bytes) => Literal::text(bytes),
            Self::Null | Self::Other => Literal::Unknown,
        }
    }
}

/// All that is needed to ask the same question again.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Query {
    pub session: Arc<Session>,
    pub sql: Arc<[u8]>,
    /// `Some` for a prepared statement.
    pub parameters: Option<Vec<Parameter>>,
}

#[derive(Debug)]
pub struct Statement {
    pub query: Query,
    /// Set once its single result has passed in full.
    pub result: OnceLock<Outcome>,
    /// The result of a `SELECT FOUND_ROWS()` straight after it.
    pub found_rows: OnceLock<Digest>,
}

#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub digest: Digest,
    pub took: std::time::Duration,
}

impl Statement {
    pub fn new(query: Query) -> Self {
        Self { query, result: OnceLock::new(), found_rows: OnceLock::new() }
    }
}

impl Query {
    /// About how many bytes it holds.
    pub fn size(&self) -> usize {
        let text = |each: &Parameter| if let Parameter::Text(text) = each { text.len() } else { 0 };
        self.sql.len() + self.parameters.iter().flatten().map(|each| size_of_val(each) + text(each)).sum::<usize>()
    }
}
