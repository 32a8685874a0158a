//! A statement as the names and keywords in it, by the SQL parser's own tokenizer. This reads what the parser
//! cannot: most DDL, and the bodies of triggers and routines.

use mapping::Name;
use sqlparser::dialect::MySqlDialect;
use sqlparser::tokenizer::{Token, Tokenizer};

use crate::schema::Schema;

/// Longer SQL is not read, and changes everything.
const MAX_LENGTH: usize = 1 << 20;

/// The tokens of one statement, or of the body of a view, trigger or routine.
pub struct Tokens {
    /// The tokens, without white space and comments.
    pub list: Vec<Token>,
    /// The schema that bare names belong to.
    pub database: String,
}

/// A name, perhaps with its schema.
pub struct Mention<'a> {
    pub database: &'a str,
    pub name: Name,
    pub is_qualified: bool,
    pub is_called: bool,
}

impl Tokens {
    pub fn new(text: &str, database: &str) -> Option<Self> {
        // The tokenizer takes MariaDB's executable comments for plain ones.
        if text.is_empty() || text.len() > MAX_LENGTH || text.contains("/*M!") {
            return None;
        }
        let mut tokens = Tokenizer::new(&MySqlDialect {}, text).tokenize().ok()?;
        tokens.retain(|token| !matches!(token, Token::Whitespace(_)));
        Some(Self { list: tokens, database: database.to_owned() })
    }

    /// Removes MariaDB's prefix `SET STATEMENT variable = value FOR`, and returns its tokens.
    pub fn strip_settings(&mut self) -> Vec<Token> {
        let has_prefix = self.keyword(0) == "SET" && self.keyword(1) == "STATEMENT";
        let end = if has_prefix { self.find(&["FOR"]).map_or(0, |at| at + 1) } else { 0 };
        self.list.drain(..end).collect()
    }

    /// The place of the first of these keywords.
    pub fn find(&self, keywords: &[&str]) -> Option<usize> {
        (0..self.list.len()).find(|at| keywords.contains(&&*self.keyword(*at)))
    }

    /// The unquoted word at this place, in upper case; otherwise empty.
    pub fn keyword(&self, at: usize) -> String {
        match self.list.get(at) {
            Some(Token::Word(word)) if word.quote_style.is_none() => word.value.to_uppercase(),
            _ => String::new(),
        }
    }

    /// The word at this place, quoted or not.
    pub fn identifier(&self, at: usize) -> Option<&str> {
        match self.list.get(at)? {
            Token::Word(word) => Some(&word.value),
            // A name under ANSI_QUOTES.
            Token::DoubleQuotedString(name) => Some(name),
            _ => None,
        }
    }

    /// The name that starts at this place.
    pub fn mention(&self, at: usize, schema: &Schema) -> Option<Mention<'_>> {
        let first = self.identifier(at)?;
        let second = self.identifier(at + 2).filter(|_| self.list[at + 1] == Token::Period);
        let (database, name, end) = second.map_or((&*self.database, first, at + 1), |name| (first, name, at + 3));
        let is_called = self.list.get(end) == Some(&Token::LParen);
        Some(Mention { database, name: schema.names.table(database, name), is_qualified: second.is_some(), is_called })
    }

    /// Every word, read as a name. Most are columns and keywords, which name no table.
    pub fn mentions<'a>(&'a self, schema: &'a Schema) -> impl Iterator<Item = Mention<'a>> {
        (0..self.list.len()).filter_map(|at| self.mention(at, schema))
    }
}
