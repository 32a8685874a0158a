//! A filter as people read and write it: `slug = {slug} AND status IN ('a', 'b')`.

use std::{fmt, str::FromStr};

use sqlparser::{
    ast::{self, BinaryOperator, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, UnaryOperator},
    dialect::MySqlDialect,
    parser::Parser,
    tokenizer::{Token, Tokenizer},
};

use super::{Comparison, Filter, Operand};
use crate::{Name, Value};

/// Keeps the parser's tree, which is as deep as a chain of ANDs is long, within the stack.
const MOST_CONDITIONS: usize = 1000;

/// A text that is no row filter.
#[derive(Debug, thiserror::Error)]
#[error(
    "cannot read the row filter {0:?}; join up to {MOST_CONDITIONS} of =, <>, <, <=, >, >=, IN, BETWEEN, LIKE and \
     IS NULL with AND and OR, like id = {{id}} AND status = 'live'"
)]
/// Why a text is not a row filter.
pub struct BadFilter(String);

fn parse(text: &str) -> Option<Filter> {
    let mut tokens = Vec::new();
    for token in Tokenizer::new(&MySqlDialect {}, text).tokenize().ok()? {
        tokens.push(token);
        if let [.., Token::LBrace, name, Token::RBrace] = &tokens[..] {
            let parameter = Token::Placeholder(name.to_string());
            tokens.splice(tokens.len() - 3.., [parameter]);
        }
    }
    let joins = |token: &&Token| matches!(token.to_string().to_uppercase().as_str(), "AND" | "OR");
    (tokens.iter().filter(joins).count() < MOST_CONDITIONS).then_some(())?;
    let mut parser = Parser::new(&MySqlDialect {}).with_tokens(tokens);
    let expr = parser.parse_expr().ok()?;
    filter(&expr).filter(|_| parser.peek_token().token == Token::EOF)
}

fn filter(expr: &Expr) -> Option<Filter> {
    let among = |left, values: &[Expr], negated| {
        Some(Filter::In { column: column(left)?, values: values.iter().map(operand).collect::<Option<_>>()?, negated })
    };
    let range =
        |left, comparison, bound| Some(Filter::Range { column: column(left)?, comparison, bound: operand(bound)? });
    match expr {
        Expr::Nested(inner) => filter(inner),
        Expr::Value(value) if value.value == ast::Value::Boolean(true) => Some(Filter::Any),
        Expr::BinaryOp { left, op, right } => match op {
            BinaryOperator::And => Some(filter(left)?.and(filter(right)?)),
            BinaryOperator::Or => Some(filter(left)?.or(filter(right)?)),
            BinaryOperator::Eq => among(left, std::slice::from_ref(right), false),
            BinaryOperator::NotEq => among(left, std::slice::from_ref(right), true),
            other => range(left, Comparison::of(other)?, right),
        },
        Expr::Between { expr, negated: false, low, high } => {
            Some(range(expr, Comparison::AtLeast, low)?.and(range(expr, Comparison::AtMost, high)?))
        }
        Expr::Between { expr, negated: true, low, high } => {
            Some(range(expr, Comparison::Less, low)?.or(range(expr, Comparison::Greater, high)?))
        }
        Expr::Like { expr, pattern, negated, any: false, escape_char: None } => {
            Some(Filter::Like { column: column(expr)?, pattern: operand(pattern)?, negated: *negated })
        }
        Expr::In { expr, target: ast::InTarget::List(list), negated, .. } => among(expr, list, *negated),
        Expr::IsNull(inner) => Some(Filter::Null { column: column(inner)?, negated: false }),
        Expr::IsNotNull(inner) => Some(Filter::Null { column: column(inner)?, negated: true }),
        _ => None,
    }
}

fn column(expr: &Expr) -> Option<Name> {
    let Expr::Identifier(name) = expr else { return None };
    Some(name.value.to_lowercase().into())
}

/// Whether a parameter's name reads back between braces, as SQL's own `:name` and `?1` would not.
fn is_word(name: &str) -> bool {
    !name.starts_with('$') && name.chars().all(|c| c.is_alphanumeric() || "_$".contains(c))
}

fn operand(expr: &Expr) -> Option<Operand> {
    match expr {
        Expr::Value(value) => match &value.value {
            ast::Value::Number(digits, _) => Some(Operand::Literal(Value::Int(digits.parse().ok()?))),
            ast::Value::SingleQuotedString(text) | ast::Value::DoubleQuotedString(text) => Some(Operand::text(text)),
            ast::Value::Placeholder(name) if name == "?" => Some(Operand::Literal(Value::Unknown)),
            ast::Value::Placeholder(name) if is_word(name) => Some(Operand::Parameter(name.clone())),
            _ => None,
        },
        Expr::Function(function) if function.name.to_string().eq_ignore_ascii_case("concat") => {
            let FunctionArguments::List(list) = &function.args else { return None };
            let part = |argument: &FunctionArg| match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => operand(expr),
                _ => None,
            };
            list.args.iter().map(part).collect::<Option<_>>().map(Operand::Joined)
        }
        Expr::UnaryOp { op: UnaryOperator::Minus, expr } => match operand(expr)? {
            Operand::Literal(Value::Int(number)) => Some(Operand::Literal(Value::Int(-number))),
            _ => None,
        },
        _ => None,
    }
}

/// A column's name, in backticks if it would not read back without them.
fn quoted(column: &Name) -> String {
    let bare = parse(&format!("TRUE AND {column} IN (1)")).is_some_and(|filter| filter.columns().contains(column));
    if bare { column.to_string() } else { crate::value::quoted(column) }
}

impl fmt::Display for Operand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Parameter(name) => write!(f, "{{{name}}}"),
            Self::Joined(parts) => {
                write!(f, "CONCAT({})", Vec::from_iter(parts.iter().map(Self::to_string)).join(", "))
            }
            Self::Literal(Value::Int(number)) => write!(f, "{number}"),
            Self::Literal(Value::Text(text, _)) => write!(f, "'{}'", text.replace('\\', "\\\\").replace('\'', "''")),
            Self::Literal(Value::Null | Value::Unknown) => write!(f, "?"),
        }
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Less => "<",
            Self::AtMost => "<=",
            Self::Greater => ">",
            Self::AtLeast => ">=",
        })
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let not = |negated: &bool| if *negated { "NOT " } else { "" };
        let joined = |parts: &[Self], word| {
            let part = |part: &Self| {
                if matches!(part, Self::And(_) | Self::Or(_)) { format!("({part})") } else { part.to_string() }
            };
            parts.iter().map(part).collect::<Vec<_>>().join(word)
        };
        match self {
            Self::Any => write!(f, "TRUE"),
            Self::In { column, values, negated } => match &values[..] {
                [only] => write!(f, "{} {} {only}", quoted(column), if *negated { "<>" } else { "=" }),
                _ => {
                    let values: Vec<_> = values.iter().map(Operand::to_string).collect();
                    write!(f, "{} {}IN ({})", quoted(column), not(negated), values.join(", "))
                }
            },
            Self::Null { column, negated } => write!(f, "{} IS {}NULL", quoted(column), not(negated)),
            Self::Range { column, comparison, bound } => write!(f, "{} {comparison} {bound}", quoted(column)),
            Self::Like { column, pattern, negated } => write!(f, "{} {}LIKE {pattern}", quoted(column), not(negated)),
            Self::And(parts) => f.write_str(&joined(parts, " AND ")),
            Self::Or(parts) => f.write_str(&joined(parts, " OR ")),
        }
    }
}

impl FromStr for Filter {
    type Err = BadFilter;

    fn from_str(text: &str) -> Result<Self, BadFilter> {
        parse(text).ok_or_else(|| BadFilter(text.to_owned()))
    }
}

impl TryFrom<String> for Filter {
    type Error = BadFilter;

    fn try_from(text: String) -> Result<Self, BadFilter> {
        text.parse()
    }
}

impl From<Filter> for String {
    fn from(filter: Filter) -> Self {
        filter.to_string()
    }
}
