//! Events that hold SQL text: the bounds of transactions, DDL, and writes that were logged as statements.

use mapping::{Change, Widening};
use sqlparser::tokenizer::Token;

use super::tokens::Tokens;
use super::{ddl, kind, writes};
use crate::schema::Schema;
use crate::server::XaId;
use crate::wire::{Reader, little_endian};

/// What a statement does to its transaction.
pub enum Effect {
    Begin,
    End,
    XaEnd { id: XaId, commits: bool },
    Writes { changes: Vec<Change>, alters_schema: bool },
}

/// Reads the body of a query event.
pub fn read(kind: u8, mut body: Reader, schema: &Schema) -> Option<Effect> {
    let (_thread_and_time, database_length, _error) = (body.take(8)?, body.size(1)?, body.take(2)?);
    let variables_length = body.size(2)?;
    if kind == kind::EXECUTE_LOAD_QUERY {
        body.take(13)?;
    }
    let (variables, database, _nul) = (body.take(variables_length)?, body.take(database_length)?, body.take(1)?);
    let inflated = if kind == kind::COMPRESSED_QUERY { super::compressed::inflate(body) } else { None };
    let text = if kind == kind::COMPRESSED_QUERY { inflated.as_deref().unwrap_or_default() } else { body.0 };
    // Where a backslash is no escape, or may be half a character, the tokenizer would misplace a string's end.
    let has_backslash = text.contains(&b'\\');
    let misleads = has_backslash && (!backslash_escapes(variables) || std::str::from_utf8(text).is_err());
    let tokens = Tokens::new(&String::from_utf8_lossy(text), &String::from_utf8_lossy(database)).filter(|_| !misleads);
    let effect = tokens.and_then(|mut tokens| {
        // The event has the mode that a prefix sets, but the text was read in the session's own.
        let is_mode = |token: &Token| matches!(token, Token::Word(word) if word.value.eq_ignore_ascii_case("sql_mode"));
        let sets_mode = tokens.strip_settings().iter().any(is_mode);
        if sets_mode && has_backslash { None } else { effect(&tokens, schema) }
    });
    let unreadable = vec![Change::Everything { why: Widening::UNREADABLE_STATEMENT }];
    Some(effect.unwrap_or(Effect::Writes { changes: unreadable, alters_schema: true }))
}

/// The status variables begin with the session's flags (code 0) and its `sql_mode` (code 1).
fn backslash_escapes(variables: &[u8]) -> bool {
    const NO_BACKSLASH_ESCAPES: u64 = 1 << 20;
    matches!(variables.get(..14), Some([0, _, _, _, _, 1, mode @ ..]) if little_endian(mode) & NO_BACKSLASH_ESCAPES == 0)
}

fn effect(tokens: &Tokens, schema: &Schema) -> Option<Effect> {
    let writes = |changes, alters_schema| Effect::Writes { changes, alters_schema };
    Some(match (&*tokens.keyword(0), &*tokens.keyword(1)) {
        ("BEGIN", _) | ("XA", "START" | "BEGIN") => Effect::Begin,
        ("ROLLBACK", "TO") | ("XA", "END") | ("SAVEPOINT" | "RELEASE" | "FLUSH" | "ANALYZE" | "OPTIMIZE", _) => {
            writes(Vec::new(), false)
        }
        // A rollback is logged only when it could not undo everything.
        ("COMMIT" | "ROLLBACK", _) => Effect::End,
        ("XA", verb @ ("COMMIT" | "ROLLBACK")) => Effect::XaEnd { id: xa_id(tokens)?, commits: verb == "COMMIT" },
        ("GRANT" | "REVOKE", _) | ("SET", "PASSWORD" | "DEFAULT") => writes(Vec::new(), true),
        ("INSERT" | "REPLACE" | "UPDATE" | "DELETE" | "LOAD" | "SELECT" | "DO" | "WITH", _) => {
            writes(writes::changes(tokens, schema), false)
        }
        _ => writes(ddl::changes(tokens, schema), true),
    })
}

/// The server writes an id as `X'..',X'..',format`.
fn xa_id(tokens: &Tokens) -> Option<XaId> {
    let parts = tokens.list.iter().filter_map(|token| match token {
        Token::HexStringLiteral(hex) => Some(hex.as_str()),
        _ => None,
    });
    let hex: String = parts.collect();
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok()).collect()
}
