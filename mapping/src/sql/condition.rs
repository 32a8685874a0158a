//! WHERE and ON clauses to conditions on single tables.
//!
//! Every condition here is false for NULL. So a row that fails one cannot matter even on the outer side of a join:
//! the row of NULLs that would stand in for it fails too. That is why `IS NULL` gives no condition.

use sqlparser::ast::{BinaryOperator, Expr, InTarget, UnaryOperator};

use super::{Detail, Literal, operators::splits_as_parsed, shape::slot};
use crate::{Comparison, Filter, Name, Operand, Value};

/// A source of the plan, and one of its columns.
pub(super) type Column = (usize, Name);
type Resolve<'a> = &'a dyn Fn(&Expr) -> Option<Column>;

/// A [`Filter`] whose literals are still slots in the statement's shape.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Condition {
    In {
        column: Name,
        slots: Vec<usize>,
        negated: bool,
    },
    /// Taken over from a column that this one is joined to. The two may differ in type and collation, so only
    /// numbers carry, and as numbers.
    Carried {
        column: Name,
        slots: Vec<usize>,
    },
    Range {
        column: Name,
        comparison: Comparison,
        slot: usize,
    },
    Between {
        column: Name,
        slots: [usize; 2],
    },
    Like {
        column: Name,
        slot: usize,
    },
    And(Vec<Condition>),
    Or(Box<[Condition; 2]>),
}

/// An expression, and the sources whose rows count only where it holds.
pub(super) struct Clause<'a> {
    pub expr: &'a Expr,
    pub sources: Vec<usize>,
}

/// Each thing that the clauses require, with the sources of which they require it.
fn requirements<'a>(clauses: &'a [Clause]) -> impl Iterator<Item = (&'a Expr, &'a [usize])> {
    let certain = clauses.iter().filter(|clause| splits_as_parsed(clause.expr));
    certain.flat_map(|Clause { expr, sources }| conjuncts(expr).into_iter().map(|part| (part, &sources[..])))
}

/// The pairs of columns of which the second's row counts only where the two are equal.
pub(super) fn links(clauses: &[Clause], resolve: Resolve) -> Vec<(Column, Column)> {
    let mut links = Vec::new();
    for (part, sources) in requirements(clauses) {
        if let Expr::BinaryOp { left, op: BinaryOperator::Eq, right } = part
            && let (Some(a), Some(b)) = (resolve(left), resolve(right))
        {
            links.extend([(a.clone(), b.clone()), (b, a)].into_iter().filter(|(_, to)| sources.contains(&to.0)));
        }
    }
    links
}

/// The conditions that the clauses put on each source, by themselves or along `links`.
pub(super) fn derive(clauses: &[Clause], resolve: Resolve, links: &[(Column, Column)]) -> Vec<(usize, Condition)> {
    let mut found = Vec::new();
    for (part, sources) in requirements(clauses) {
        found.extend(sources.iter().filter_map(|source| Some((*source, about(*source, part, resolve)?))));
    }
    let mut next = 0;
    while let Some((source, condition)) = found.get(next).cloned() {
        next += 1;
        if let Condition::In { column, slots, negated: false } | Condition::Carried { column, slots } = condition {
            for (_, (to, joined)) in links.iter().filter(|(from, _)| from.0 == source && from.1 == column) {
                let known = |(other, condition): &(usize, Condition)| {
                    matches!(condition, Condition::In { column, slots: same, .. } | Condition::Carried { column, slots: same }
                        if other == to && column == joined && *same == slots)
                };
                if !found.iter().any(known) {
                    found.push((*to, Condition::Carried { column: joined.clone(), slots: slots.clone() }));
                }
            }
        }
    }
    found
}

fn conjuncts(expr: &Expr) -> Vec<&Expr> {
    match expr {
        Expr::Nested(inner) if splits_as_parsed(inner) => conjuncts(inner),
        Expr::BinaryOp { left, op: BinaryOperator::And, right } => [conjuncts(left), conjuncts(right)].concat(),
        other => vec![other],
    }
}

/// What a row of `source` must satisfy for `expr` to hold.
fn about(source: usize, expr: &Expr, resolve: Resolve) -> Option<Condition> {
    let own = |column: &Expr| resolve(column).filter(|(owner, _)| *owner == source).map(|(_, column)| column);
    let among = |column, values: &[Expr], negated| {
        Some(Condition::In { column: own(column)?, slots: values.iter().map(slot).collect::<Option<_>>()?, negated })
    };
    let range =
        |column, comparison, bound| Some(Condition::Range { column: own(column)?, comparison, slot: slot(bound)? });
    let both = |parts: [Option<Condition>; 2]| {
        Some(Vec::from_iter(parts.into_iter().flatten())).filter(|parts| !parts.is_empty()).map(Condition::And)
    };
    match expr {
        Expr::Nested(inner) if splits_as_parsed(inner) => about(source, inner, resolve),
        Expr::In { expr, target: InTarget::List(values), negated, .. } => among(expr, values, *negated),
        Expr::Between { expr, negated: false, low, high } => {
            Some(Condition::Between { column: own(expr)?, slots: [slot(low)?, slot(high)?] })
        }
        Expr::Like { expr, pattern, negated: false, any: false, escape_char: None } => {
            // The sign stands for BINARY, under which fewer rows match.
            let pattern = if let Expr::UnaryOp { op: UnaryOperator::Plus, expr } = &**pattern { expr } else { pattern };
            Some(Condition::Like { column: own(expr)?, slot: slot(pattern)? })
        }
        Expr::BinaryOp { left, op, right } => match op {
            BinaryOperator::And => both([left, right].map(|part| about(source, part, resolve))),
            BinaryOperator::Or => {
                Some(Condition::Or([about(source, left, resolve)?, about(source, right, resolve)?].into()))
            }
            BinaryOperator::Eq | BinaryOperator::NotEq => {
                let (negated, one) = (*op == BinaryOperator::NotEq, std::slice::from_ref);
                among(left, one(right), negated).or_else(|| among(right, one(left), negated))
            }
            other => {
                let comparison = Comparison::of(other)?;
                range(left, comparison, right).or_else(|| range(right, comparison.swapped(), left))
            }
        },
        _ => None,
    }
}

/// Puts one statement's literals into the conditions of its shape.
pub(super) struct Binder<'a> {
    pub literals: &'a [Literal],
    pub detail: Detail,
}

impl Binder<'_> {
    /// The rows that satisfy all the conditions.
    pub fn all(&self, conditions: &[Condition]) -> Filter {
        conditions.iter().map(|condition| self.bind(condition).unwrap_or_default()).fold(Filter::Any, Filter::and)
    }

    /// `None` is every row.
    fn bind(&self, condition: &Condition) -> Option<Filter> {
        let range = |column: &Name, comparison, slot| {
            Some(Filter::Range { column: column.clone(), comparison, bound: self.operand(slot)? })
        };
        match condition {
            Condition::And(parts) => Some(self.all(parts)),
            Condition::Or(parts) => Some(self.bind(&parts[0])?.or(self.bind(&parts[1])?)),
            Condition::In { column, slots, negated } => {
                let values = slots.iter().map(|slot| self.operand(*slot)).collect::<Option<_>>()?;
                Some(Filter::In { column: column.clone(), values, negated: *negated })
            }
            Condition::Carried { column, slots } => {
                let values = slots.iter().map(|slot| self.number(*slot)).collect::<Option<_>>()?;
                Some(Filter::In { column: column.clone(), values, negated: false })
            }
            _ if !self.detail.ranges => None,
            Condition::Range { column, comparison, slot } => range(column, *comparison, *slot),
            Condition::Between { column, slots: [low, high] } => {
                // With one bound a number and one a text, the server compares all three as numbers.
                let kind = |slot: &usize| self.literals.get(*slot).map(std::mem::discriminant);
                let (at_least, at_most) =
                    (range(column, Comparison::AtLeast, *low)?, range(column, Comparison::AtMost, *high)?);
                (kind(low) == kind(high)).then(|| at_least.and(at_most))
            }
            Condition::Like { column, slot } => {
                // Whether a backslash escapes depends on the session's sql_mode, so the pattern is cut there.
                let pattern = self.text(*slot)?;
                let pattern = pattern.split_once('\\').map_or(pattern.into(), |(start, _)| format!("{start}%"));
                Some(Filter::Like { column: column.clone(), pattern: Operand::text(&pattern), negated: false })
            }
        }
    }

    fn operand(&self, slot: usize) -> Option<Operand> {
        self.text(slot).map(Operand::text).or_else(|| self.number(slot))
    }

    fn number(&self, slot: usize) -> Option<Operand> {
        match self.literals.get(slot)? {
            Literal::Integer(number) => Some(*number),
            _ => self.text(slot)?.parse().ok(),
        }
        .map(|number| Operand::Literal(Value::Int(number)))
    }

    /// A text that reaches the comparison as it stands here. `utf8mb3` lacks the characters beyond U+FFFF, and U+FFFD
    /// stands for bytes that were not UTF-8.
    fn text(&self, slot: usize) -> Option<&str> {
        let Literal::Text(text) = self.literals.get(slot)? else { return None };
        let is_intact = text.is_ascii() || (self.detail.utf8 && text.chars().all(|c| c < char::REPLACEMENT_CHARACTER));
        is_intact.then_some(text)
    }
}
