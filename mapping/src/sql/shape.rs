//! A statement without its literals, so that statements that differ only in those are planned once.

use std::fmt::Write;

use sqlparser::{
    ast,
    dialect::MySqlDialect,
    keywords::Keyword,
    tokenizer::{Token, Tokenizer, Whitespace},
};

use super::{Literal, operators::keyword};

/// Each literal is replaced by a token of the same kind that holds its slot, which is its index in `literals`.
/// A number that names a column by its position is no literal: it stays, marked with the parser's `long` flag.
pub(super) struct Shape {
    pub tokens: Vec<Token>,
    pub literals: Vec<Literal>,
}

impl Shape {
    /// The shapes of the statements in a text; `None` if it cannot be split into tokens for certain.
    pub fn split(sql: &str, parameters: &[Literal]) -> Option<Vec<Self>> {
        let tokens = Tokenizer::new(&MySqlDialect {}, sql).with_unescape(false).tokenize().ok()?;
        // Whether the server runs such a comment depends on its make and version.
        if sql.contains("/*M!") {
            return None;
        }
        let mut parameters = parameters.iter().cloned();
        let statements = tokens.split(|token| *token == Token::SemiColon);
        Some(
            statements
                .map(|tokens| Self::of(tokens, &mut parameters))
                .filter(|shape| !shape.tokens.is_empty())
                .collect(),
        )
    }

    fn of(tokens: &[Token], parameters: &mut impl Iterator<Item = Literal>) -> Self {
        let mut shape = Self { tokens: Vec::new(), literals: Vec::new() };
        // The depth of parentheses, and that of the ORDER BY or GROUP BY list which is being read.
        let (mut depth, mut list) = (0, None);
        for token in tokens.iter().filter(|token| !matches!(token, Token::Whitespace(_))) {
            let before = shape.tokens.last().unwrap_or(&Token::EOF);
            let starts_key = list == Some(depth) && (*before == Token::Comma || keyword(before) == Keyword::BY);
            match (token, keyword(token)) {
                (Token::LParen, _) => depth += 1,
                (Token::RParen, _) => (depth, list) = (depth - 1, list.filter(|list| *list < depth)),
                (_, Keyword::BY) => list = Some(depth),
                (_, Keyword::LIMIT) => list = None,
                _ => {}
            }
            match token {
                Token::Number(digits, _) if starts_key => shape.tokens.push(Token::Number(digits.clone(), true)),
                _ => shape.push(token, parameters),
            }
        }
        shape
    }

    fn push(&mut self, token: &Token, parameters: &mut impl Iterator<Item = Literal>) {
        let (slot, before) = (self.literals.len(), self.tokens.last().unwrap_or(&Token::EOF));
        let number = || Token::Number(slot.to_string(), false);
        let may_be_value = *before != Token::Period && !matches!(keyword(before), Keyword::IS | Keyword::NOT);
        let (token, literal) = match (token, keyword(token)) {
            (Token::Number(digits, _), _) => (number(), digits.parse().map_or(Literal::Unknown, Literal::Integer)),
            (_, Keyword::TRUE) if may_be_value => (number(), Literal::Integer(1)),
            (_, Keyword::FALSE) if may_be_value => (number(), Literal::Integer(0)),
            // What a backslash means depends on the session's sql_mode. The parser joins texts that stand side by
            // side, and the brackets keep the joined text from reading as a slot.
            (Token::SingleQuotedString(text), _) => (
                Token::SingleQuotedString(format!("[{slot}]")),
                if text.contains('\\') { Literal::Unknown } else { Literal::Text(text.replace("''", "'")) },
            ),
            (Token::Placeholder(_), _) => {
                (Token::Placeholder(format!("[{slot}]")), parameters.next().unwrap_or(Literal::Unknown))
            }
            _ => return self.tokens.push(token.clone()),
        };
        self.tokens.push(token);
        self.literals.push(literal);
    }

    /// A text that two statements share if and only if they have one plan.
    pub fn key(&self, schema: &str) -> String {
        self.tokens.iter().fold(format!("{schema}\0"), |mut key, token| {
            let _ = write!(key, "{token}{}", Whitespace::Space);
            key
        })
    }

    /// Every keyword and identifier, in lower case.
    pub fn words(&self) -> impl Iterator<Item = String> {
        self.tokens.iter().filter_map(|token| match token {
            Token::Word(word) => Some(word.value.to_lowercase()),
            Token::DoubleQuotedString(text) => Some(text.to_lowercase()),
            _ => None,
        })
    }

    /// The words, in lower case, that stand before an opening parenthesis.
    pub fn calls(&self) -> impl Iterator<Item = String> {
        self.tokens.windows(2).filter_map(|pair| match pair {
            [Token::Word(word), Token::LParen] => Some(word.value.to_lowercase()),
            _ => None,
        })
    }

    /// An upper bound on its operators: the tokens that are neither names, literals nor punctuation.
    pub fn operators(&self) -> usize {
        let operator = |token: &&Token| match token {
            Token::Word(word) => word.keyword != Keyword::NoKeyword && word.keyword != Keyword::AS,
            Token::Number(..) | Token::SingleQuotedString(_) | Token::Placeholder(_) => false,
            Token::Comma | Token::Period | Token::LParen | Token::RParen => false,
            _ => true,
        };
        self.tokens.iter().filter(operator).count()
    }

    /// The text that a token of this shape stands for, if it is one.
    pub fn text(&self, token: &Token) -> Option<&str> {
        let Token::SingleQuotedString(slot) = token else { return None };
        let Literal::Text(text) = self.literals.get(bracketed(slot)?)? else { return None };
        Some(text)
    }

    /// Whether it assigns to a variable with `:=`.
    pub fn assigns(&self) -> bool {
        self.tokens.contains(&Token::Assignment)
    }
}

/// The index in [`Shape::literals`] of the literal that an expression stands for.
pub(super) fn slot(expr: &ast::Expr) -> Option<usize> {
    let ast::Expr::Value(value) = expr else { return None };
    match &value.value {
        ast::Value::Number(slot, false) => slot.parse().ok(),
        ast::Value::SingleQuotedString(slot) | ast::Value::Placeholder(slot) => bracketed(slot),
        _ => None,
    }
}

fn bracketed(slot: &str) -> Option<usize> {
    slot.strip_prefix('[')?.strip_suffix(']')?.parse().ok()
}

/// The place in the select list that a key of ORDER BY or GROUP BY names, if it is a number.
pub(super) fn position(key: &ast::Expr) -> Option<usize> {
    let ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(place, true), .. }) = key else { return None };
    place.parse().ok()
}

/// How many parameters a statement takes.
pub fn placeholders(sql: &str) -> Option<usize> {
    let tokens = Shape::split(sql, &[])?.into_iter().flat_map(|shape| shape.tokens);
    Some(tokens.filter(|token| matches!(token, Token::Placeholder(_))).count())
}
