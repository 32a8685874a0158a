//! Where sqlparser and MySQL disagree on operators.
//!
//! A row filter rests only on how a condition splits at `AND` and `OR`, and on operands that are one comparison. So
//! [`respell`] replaces the operators that sqlparser misreads by ones that it reads well and that split a condition in
//! the same places, and [`splits_as_parsed`] checks what the parser then made of it.

use sqlparser::{
    ast::{BinaryOperator, Expr},
    keywords::Keyword,
    tokenizer::Token,
};

/// The keyword that a token is, if it is one.
pub(super) fn keyword(token: &Token) -> Keyword {
    if let Token::Word(word) = token { word.keyword } else { Keyword::NoKeyword }
}

/// The tokens of a statement, for the parser. They name the same columns, and a filter made from them matches every
/// row that the statement's own condition does.
pub(super) fn respell(tokens: &[Token]) -> Vec<Token> {
    let respelled = tokens.iter().enumerate().map(|(at, token)| {
        let (before, after) = (tokens[..at].last().unwrap_or(&Token::EOF), &tokens[at + 1..]);
        match (token, keyword(token)) {
            _ if *before == Token::Period => token.clone(),
            (Token::Overlap, _) => Token::make_keyword("AND"),
            // XOR binds between AND and OR, and is true only where OR is.
            (_, Keyword::XOR) => Token::make_keyword("OR"),
            // sqlparser lets BINARY take in all that follows it. It binds as tightly as a sign does.
            (_, Keyword::BINARY) if !is_type_or_collation(before, after) => Token::Plus,
            (Token::ExclamationMark, _) => Token::Tilde,
            (_, Keyword::MOD) if after.first() != Some(&Token::LParen) => Token::Mod,
            _ => token.clone(),
        }
    });
    respelled.collect()
}

/// Whether the word `BINARY` between these tokens is no operator.
fn is_type_or_collation(before: &Token, after: &[Token]) -> bool {
    keyword(before) == Keyword::COLLATE
        || matches!(after, [Token::RParen, ..] | [Token::LParen, Token::Number(..), Token::RParen, Token::RParen, ..])
}

/// Whether MySQL, in every `sql_mode`, splits a condition at `AND` and `OR` just as the parser did. What stands in
/// parentheses is not looked into.
pub(super) fn splits_as_parsed(condition: &Expr) -> bool {
    match condition {
        Expr::BinaryOp { left, op: BinaryOperator::And | BinaryOperator::Or, right } => {
            splits_as_parsed(left) && splits_as_parsed(right)
        }
        operand => binds_tighter_than_and(operand),
    }
}

/// Whether all of an expression's operators bind tighter than `AND`. `||` does so only under `PIPES_AS_CONCAT`, and
/// `:=` never does. Nor, for all that is known, does any that is not listed here.
fn binds_tighter_than_and(expr: &Expr) -> bool {
    use BinaryOperator as Op;
    let all = |operands: &[&Expr]| operands.iter().all(|operand| binds_tighter_than_and(operand));
    match expr {
        Expr::BinaryOp { left, op, right } => {
            let compares = matches!(op, Op::Eq | Op::NotEq | Op::Lt | Op::LtEq | Op::Gt | Op::GtEq | Op::Spaceship);
            let computes = matches!(op, Op::Plus | Op::Minus | Op::Multiply | Op::Divide | Op::Modulo)
                || matches!(op, Op::MyIntegerDivide | Op::BitwiseAnd | Op::BitwiseOr | Op::BitwiseXor)
                || matches!(op, Op::PGBitwiseShiftLeft | Op::PGBitwiseShiftRight | Op::Arrow | Op::LongArrow);
            (compares || computes) && all(&[left, right])
        }
        Expr::Between { expr, low, high, .. } => all(&[expr, low, high]),
        Expr::Like { expr, pattern, escape_char, .. } => {
            all(&[expr, pattern]) && escape_char.as_deref().is_none_or(binds_tighter_than_and)
        }
        Expr::RLike { expr, pattern, .. } => all(&[expr, pattern]),
        Expr::AnyOp { left, right, .. } | Expr::AllOp { left, right, .. } => all(&[left, right]),
        Expr::MemberOf(member) => all(&[&member.value]),
        Expr::Interval(interval) => all(&[&interval.value]),
        Expr::UnaryOp { expr, .. } | Expr::In { expr, .. } | Expr::Collate { expr, .. } => all(&[expr]),
        Expr::IsNull(expr) | Expr::IsTrue(expr) | Expr::IsFalse(expr) | Expr::IsUnknown(expr) => all(&[expr]),
        Expr::IsNotNull(expr) | Expr::IsNotTrue(expr) | Expr::IsNotFalse(expr) | Expr::IsNotUnknown(expr) => {
            all(&[expr])
        }
        Expr::Prefixed { value, .. } => all(&[value]),
        // Names, literals, and forms that end in a bracket of their own.
        Expr::Identifier(_) | Expr::CompoundIdentifier(_) | Expr::Value(_) | Expr::TypedString(_) => true,
        Expr::Nested(_) | Expr::Tuple(_) | Expr::Subquery(_) | Expr::Exists { .. } | Expr::Case { .. } => true,
        Expr::Function(_) | Expr::Cast { .. } | Expr::Convert { .. } | Expr::MatchAgainst { .. } => true,
        Expr::Extract { .. } | Expr::Ceil { .. } | Expr::Floor { .. } | Expr::Position { .. } => true,
        Expr::Substring { .. } | Expr::Trim { .. } => true,
        _ => false,
    }
}
