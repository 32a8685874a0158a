//! What a statement does to its connection, as far as later reads are concerned.

use sqlparser::tokenizer::Token;

use super::{Literal, functions, shape::Shape};
use crate::text::listed;

/// What a statement does to the later statements of its connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Nothing that bears on their results.
    None,
    /// `USE`.
    Schema(String),
    /// A `SET` of constants that is harmless to repeat on another connection.
    Setting,
    /// Later results may rest on state that another connection cannot be given.
    Private,
    /// Later statements may not mean what they say: a temporary table can hide a real one.
    Obscure,
}

/// Session variables that cannot write, lock, or outlast the session.
const SETTINGS: &str = "names character charset character_set_client character_set_connection character_set_results \
    collation_connection sql_mode time_zone lc_time_names group_concat_max_len div_precision_increment \
    sql_auto_is_null sql_big_selects sql_select_limit max_sort_length";

/// Session variables that leave results as they are.
const IDLE: &str = "autocommit transaction wait_timeout interactive_timeout net_read_timeout net_write_timeout \
    innodb_lock_wait_timeout lock_wait_timeout max_statement_time max_execution_time session_track_schema \
    session_track_system_variables foreign_key_checks unique_checks";

const PADDING_MODE: &str = "pad_char_to_full_length";

/// The effect of a text of one or more statements, if it succeeds.
pub fn effect(sql: &str) -> Effect {
    let Some(shapes) = Shape::split(sql, &[]) else { return Effect::Private };
    let mut effects: Vec<_> = shapes.iter().map(of).filter(|effect| *effect != Effect::None).collect();
    if shapes.len() == 1 || effects.is_empty() {
        return effects.pop().unwrap_or(Effect::None);
    }
    // Among several statements, it is not known which ran.
    let obscures = effects.iter().any(|effect| matches!(effect, Effect::Schema(_) | Effect::Obscure));
    if obscures { Effect::Obscure } else { Effect::Private }
}

/// Whether the connection's character set is UTF-8 after an [`Effect::Setting`]; `None` if that leaves it alone.
pub fn sets_utf8(setting: &str) -> Option<bool> {
    let Some([shape]) = Shape::split(setting, &[]).and_then(|shapes| <[Shape; 1]>::try_from(shapes).ok()) else {
        return Some(false);
    };
    let is_about_characters = |word: &String| {
        let name = word.trim_start_matches('@');
        listed("names character charset character_set_client character_set_connection collation_connection", name)
    };
    let mentions: Vec<_> = shape.words().filter(is_about_characters).collect();
    if mentions != ["names"] {
        return (!mentions.is_empty()).then_some(false);
    }
    let mut from_names = shape.tokens.iter().skip_while(|token| !token.to_string().eq_ignore_ascii_case("names"));
    let name = match from_names.nth(1) {
        Some(Token::Word(word)) => Some(word.value.as_str()),
        Some(token) => shape.text(token),
        None => None,
    };
    Some(name.is_some_and(|name| listed("utf8 utf8mb3 utf8mb4", &name.to_lowercase())))
}

fn of(shape: &Shape) -> Effect {
    let words: Vec<String> = shape.words().collect();
    let has = |word: &str| words.iter().any(|other| other == word);
    match (words.first().map_or("", String::as_str), &shape.tokens[..]) {
        ("use", [_, Token::Word(schema)]) => Effect::Schema(schema.value.clone()),
        ("use", _) => Effect::Obscure,
        ("create", _) if has("temporary") => Effect::Obscure,
        // Such a reader can see rows that are then rolled back, which the binlog never tells.
        ("set", _) if has("uncommitted") => Effect::Obscure,
        // In this mode a CHAR column has trailing spaces that the binlog's rows lack.
        ("set", _) if has(PADDING_MODE) || shape.literals.iter().any(names_padding_mode) => Effect::Obscure,
        ("set", _) if has("from") || has("global") || has("statement") => Effect::Private,
        ("set", [_, assignments @ ..]) => of_set(assignments),
        ("call" | "execute", _) => Effect::Private,
        _ => Effect::None,
    }
}

fn names_padding_mode(literal: &Literal) -> bool {
    matches!(literal, Literal::Text(modes) if modes.to_lowercase().contains(PADDING_MODE))
}

fn of_set(tokens: &[Token]) -> Effect {
    let (mut depth, mut expects_name, mut matters) = (0, true, false);
    for (at, token) in tokens.iter().enumerate() {
        match token {
            Token::LParen => depth += 1,
            Token::RParen => depth -= 1,
            Token::Comma if depth == 0 => expects_name = true,
            Token::Word(word) => {
                let word = word.value.to_lowercase();
                let name = word.strip_prefix("@@").unwrap_or(&word);
                let call = tokens.get(at + 1) == Some(&Token::LParen);
                if name.starts_with('@') || (call && !functions::is_pure(name)) {
                    return Effect::Private;
                }
                if expects_name && !matches!(name, "session" | "local") {
                    expects_name = false;
                    matters |= listed(SETTINGS, name);
                    if !listed(SETTINGS, name) && !listed(IDLE, name) {
                        return Effect::Private;
                    }
                }
            }
            _ => {}
        }
    }
    if matters { Effect::Setting } else { Effect::None }
}
