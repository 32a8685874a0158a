//! A statement as the tap saw it, and the state of the connection that ran it.

mod checks;

use std::sync::{Arc, OnceLock};

pub use checks::Checks;
use mapping::sql::{self, Effect, Literal};
use serde::{Deserialize, Serialize};

/// The SHA-256 of a result's rows, each as it stands on the wire after its length.
pub type Digest = [u8; 32];

/// The most `SET` statements that a check repeats.
const MAX_SETTINGS: usize = 16;

/// The state of a connection, as far as it bears on results.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Session {
    /// The default schema; empty if there is none.
    pub schema: String,
    /// The collation that the client asked for when it connected.
    pub collation: u16,
    /// The `SET` statements that bear on results, in order.
    pub settings: Vec<String>,
    /// Whether `SET NAMES` has made UTF-8 its character set. A server may ignore what the client asked for at first.
    pub utf8: bool,
    /// It has state that a check could not be given.
    pub private: bool,
    /// Its statements may not mean what they say.
    pub obscure: bool,
}

impl Session {
    /// Follows the effect of the statement `sql`.
    pub fn apply(&mut self, effect: Effect, sql: &str) {
        if effect == Effect::Setting {
            self.utf8 = sql::sets_utf8(sql).unwrap_or(self.utf8);
        }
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
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Parameter {
    /// SQL's NULL.
    Null,
    /// An integer of any width.
    Signed(i64),
    /// An unsigned integer of any width.
    Unsigned(u64),
    /// The bits of an `f32`.
    Float(u32),
    /// The bits of an `f64`, which is how JavaScript's drivers send every number.
    Double(u64),
    /// A DECIMAL that is a whole number.
    WholeDecimal(i64),
    /// A text in the connection's character set.
    Text(Vec<u8>),
    /// A type that is neither filtered on nor sent again.
    Other,
}

impl Parameter {
    /// Its value, as far as a row filter can use it.
    pub fn literal(&self) -> Literal {
        // Beyond this, one floating-point number equals several integers.
        const EXACT: f64 = (1_u64 << f64::MANTISSA_DIGITS) as f64;
        let whole = |number: f64| match number.fract() == 0.0 && number.abs() < EXACT {
            true => Literal::Integer(number as i128),
            false => Literal::Unknown,
        };
        match self {
            Self::Float(bits) => whole(f32::from_bits(*bits).into()),
            Self::Double(bits) => whole(f64::from_bits(*bits)),
            Self::Signed(number) | Self::WholeDecimal(number) => Literal::Integer((*number).into()),
            Self::Unsigned(number) => Literal::Integer((*number).into()),
            Self::Text(bytes) => str::from_utf8(bytes).map_or(Literal::Unknown, |text| Literal::Text(text.into())),
            Self::Null | Self::Other => Literal::Unknown,
        }
    }

    /// Whether a check can bind the same value with the same type.
    pub fn can_be_sent_again(&self) -> bool {
        !matches!(self, Self::WholeDecimal(_) | Self::Other)
    }
}

/// All that is needed to ask the same question again.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Query {
    /// The state of the connection when it was sent.
    pub session: Arc<Session>,
    /// The text, in the connection's character set.
    pub sql: Arc<[u8]>,
    /// `Some` for a prepared statement.
    pub parameters: Option<Vec<Parameter>>,
}

/// A query that the application made, and digests of what it was told.
#[derive(Debug, Serialize, Deserialize)]
pub struct Statement {
    /// What was asked.
    pub query: Query,
    /// Set once its single result has passed in full.
    #[serde(skip)]
    pub result: OnceLock<Outcome>,
    /// The result of a `SELECT FOUND_ROWS()` straight after it.
    #[serde(skip)]
    pub found_rows: OnceLock<Digest>,
}

/// A statement's result.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Outcome {
    /// Of its rows.
    pub digest: Digest,
    /// From the query's passing the tap until its last row did.
    pub took: std::time::Duration,
}

impl Statement {
    /// A statement that has no result yet.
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
