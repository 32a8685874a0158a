//! Which rows of a table a watch is about.

mod implication;
mod text;

use std::{
    cmp::Ordering,
    collections::{BTreeMap, BTreeSet},
    slice,
};

use serde::{Deserialize, Serialize};
pub use text::BadFilter;

use crate::{Collation, Name, Value};

/// A condition on one table's rows. There is no NOT above the comparisons, so one that cannot be decided can match.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Filter {
    /// Every row.
    #[default]
    Any,
    /// `=` and `IN`; negated, `<>` and `NOT IN`.
    In {
        /// The column that is compared.
        column: Name,
        /// What it may equal.
        values: Vec<Operand>,
        /// Whether it must equal none of them instead.
        negated: bool,
    },
    /// `IS NULL`; negated, `IS NOT NULL`.
    Null {
        /// The column that is tested.
        column: Name,
        /// Whether it must hold a value instead.
        negated: bool,
    },
    /// The rows that are in every part.
    And(Vec<Filter>),
    /// The rows that are in any part.
    Or(Vec<Filter>),
    /// `<`, `<=`, `>` and `>=`.
    Range {
        /// The column that is compared.
        column: Name,
        /// On which side of the bound it must be.
        comparison: Comparison,
        /// What it is compared with.
        bound: Operand,
    },
    /// `LIKE`; negated, `NOT LIKE`.
    Like {
        /// The column that is compared.
        column: Name,
        /// A text in which `%` and `_` are wildcards.
        pattern: Operand,
        /// Whether it must not match instead.
        negated: bool,
    },
}

/// The operator of a [`Filter::Range`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Comparison {
    /// `<`
    Less,
    /// `<=`
    AtMost,
    /// `>`
    Greater,
    /// `>=`
    AtLeast,
}

impl Comparison {
    /// The comparison that an operator of the parser's is, if it is one.
    pub(crate) fn of(operator: &sqlparser::ast::BinaryOperator) -> Option<Self> {
        use sqlparser::ast::BinaryOperator::{Gt, GtEq, Lt, LtEq};
        let all = [(Lt, Self::Less), (LtEq, Self::AtMost), (Gt, Self::Greater), (GtEq, Self::AtLeast)];
        all.into_iter().find(|(other, _)| other == operator).map(|(_, comparison)| comparison)
    }

    /// The comparison that says the same with its operands swapped.
    pub(crate) fn swapped(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::AtMost => Self::AtLeast,
            Self::Greater => Self::Less,
            Self::AtLeast => Self::AtMost,
        }
    }

    fn holds(self, order: Ordering) -> bool {
        match self {
            Self::Less => order.is_lt(),
            Self::AtMost => order.is_le(),
            Self::Greater => order.is_gt(),
            Self::AtLeast => order.is_ge(),
        }
    }
}

/// What a filter compares a column with.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Operand {
    /// A constant.
    Literal(Value),
    /// A parameter of the route. It is unknown until [`Filter::bind`] gives it a value.
    Parameter(String),
    /// `CONCAT` of texts and parameters, such as a path with a slug in it.
    Joined(Vec<Operand>),
}

impl Operand {
    /// A literal text takes the collation of the column that it is compared with.
    pub fn text(text: &str) -> Self {
        Self::Literal(Value::text(text, Collation::Folding))
    }

    pub(crate) fn value(&self) -> &Value {
        match self {
            Self::Literal(value) => value,
            Self::Parameter(_) | Self::Joined(_) => &Value::Unknown,
        }
    }

    /// Its text, unless a parameter in it is unknown.
    pub fn spell(&self, parameter: &dyn Fn(&str) -> Option<String>) -> Option<String> {
        match self {
            Self::Literal(Value::Int(number)) => Some(number.to_string()),
            Self::Literal(Value::Text(text, _)) => Some(text.to_string()),
            Self::Literal(_) => None,
            Self::Parameter(name) => parameter(name),
            Self::Joined(parts) => parts.iter().map(|part| part.spell(parameter)).collect(),
        }
    }

    fn parameters(&self) -> Vec<&str> {
        match self {
            Self::Literal(_) => Vec::new(),
            Self::Parameter(name) => vec![name],
            Self::Joined(parts) => parts.iter().flat_map(Self::parameters).collect(),
        }
    }
}

impl Filter {
    /// Whether it is [`Self::Any`].
    pub fn is_any(&self) -> bool {
        *self == Self::Any
    }

    /// The rows that are in both.
    pub fn and(self, other: Self) -> Self {
        let parts = [self, other].into_iter().flat_map(|filter| match filter {
            Self::Any => Vec::new(),
            Self::And(parts) => parts,
            filter => vec![filter],
        });
        Self::joined(parts.collect(), Self::And)
    }

    /// The rows that are in either. Lists of one column's values are merged.
    pub fn or(self, other: Self) -> Self {
        if self.is_any() || other.is_any() {
            return Self::Any;
        }
        let parts = [self, other].into_iter().flat_map(|filter| match filter {
            Self::Or(parts) => parts,
            filter => vec![filter],
        });
        let (mut rest, mut lists) = (BTreeSet::new(), BTreeMap::<_, BTreeSet<_>>::new());
        for part in parts {
            match part {
                Self::In { column, values, negated: false } => lists.entry(column).or_default().extend(values),
                other => rest.extend([other]),
            }
        }
        let list = |(column, values)| Self::In { column, values: Vec::from_iter(values), negated: false };
        Self::joined(rest.into_iter().chain(lists.into_iter().map(list)).collect(), Self::Or)
    }

    fn joined(parts: BTreeSet<Self>, join: fn(Vec<Self>) -> Self) -> Self {
        if parts.len() > 1 { join(parts.into_iter().collect()) } else { parts.into_iter().next().unwrap_or_default() }
    }

    /// The same filter, with each comparison replaced.
    pub fn rewrite(&self, leaf: &dyn Fn(&Self) -> Self) -> Self {
        match self {
            Self::And(parts) => parts.iter().map(|part| part.rewrite(leaf)).fold(Self::Any, Self::and),
            Self::Or(parts) => parts.iter().map(|part| part.rewrite(leaf)).reduce(Self::or).unwrap_or_default(),
            other => leaf(other),
        }
    }

    /// Each comparison's column and values.
    pub fn leaves(&self) -> Vec<(&Name, &[Operand])> {
        match self {
            Self::Any => Vec::new(),
            Self::In { column, values, .. } => vec![(column, values)],
            Self::Null { column, .. } => vec![(column, &[])],
            Self::Range { column, bound: operand, .. } | Self::Like { column, pattern: operand, .. } => {
                vec![(column, slice::from_ref(operand))]
            }
            Self::And(parts) | Self::Or(parts) => parts.iter().flat_map(Self::leaves).collect(),
        }
    }

    /// The columns that it tests.
    pub fn columns(&self) -> BTreeSet<Name> {
        self.leaves().into_iter().map(|(column, _)| column.clone()).collect()
    }

    /// Whether it tests this column.
    pub fn mentions(&self, name: &Name) -> bool {
        match self {
            Self::Any => false,
            Self::In { column, .. } | Self::Null { column, .. } => column == name,
            Self::Range { column, .. } | Self::Like { column, .. } => column == name,
            Self::And(parts) | Self::Or(parts) => parts.iter().any(|part| part.mentions(name)),
        }
    }

    /// The route parameters that it names.
    pub fn parameters(&self) -> BTreeSet<&str> {
        self.leaves().into_iter().flat_map(|(_, values)| values).flat_map(Operand::parameters).collect()
    }

    /// The same filter, with the value of each parameter that has one.
    pub fn bind(&self, parameter: &dyn Fn(&str) -> Option<String>) -> Self {
        let bind = |operand: &Operand| match operand {
            Operand::Literal(_) => operand.clone(),
            _ => operand.spell(parameter).map_or_else(|| operand.clone(), |text| Operand::text(&text)),
        };
        match self {
            Self::In { column, values, negated } => {
                Self::In { column: column.clone(), values: values.iter().map(bind).collect(), negated: *negated }
            }
            Self::Range { column, comparison, bound } => {
                Self::Range { column: column.clone(), comparison: *comparison, bound: bind(bound) }
            }
            Self::Like { column, pattern, negated } => {
                Self::Like { column: column.clone(), pattern: bind(pattern), negated: *negated }
            }
            Self::And(parts) => Self::And(parts.iter().map(|part| part.bind(parameter)).collect()),
            Self::Or(parts) => Self::Or(parts.iter().map(|part| part.bind(parameter)).collect()),
            other => other.clone(),
        }
    }

    /// False only for a row that is surely outside the filter.
    pub fn may_match<'a>(&self, row: &dyn Fn(&str) -> &'a Value) -> bool {
        self.contains(row, true)
    }

    /// True only for a row that is surely inside the filter.
    pub fn must_match<'a>(&self, row: &dyn Fn(&str) -> &'a Value) -> bool {
        self.contains(row, false)
    }

    /// Whether a row is inside, if each comparison that cannot be decided comes out as `undecided`.
    fn contains<'a>(&self, row: &dyn Fn(&str) -> &'a Value, undecided: bool) -> bool {
        let holds = |column: &str, test: &dyn Fn(&Value) -> Option<bool>| match row(column) {
            Value::Null => false,
            value => test(value).unwrap_or(undecided),
        };
        match self {
            Self::Any => true,
            Self::In { column, values, negated } => holds(column, &|value| Some(is_among(value, values)? != *negated)),
            Self::Range { column, comparison, bound } => {
                holds(column, &|value| Some(comparison.holds(value.compare(bound.value())?)))
            }
            Self::Like { column, pattern, negated } => {
                holds(column, &|value| Some(value.is_like(pattern.value())? != *negated))
            }
            Self::Null { column, negated } => match row(column) {
                Value::Unknown => undecided,
                value => (*value == Value::Null) != *negated,
            },
            Self::And(parts) => parts.iter().all(|part| part.contains(row, undecided)),
            Self::Or(parts) => parts.iter().any(|part| part.contains(row, undecided)),
        }
    }

    /// The ways to index the filter: each is a column and some [`Value::key`]s. In that column, a matching row holds
    /// a value with one of those keys, or a value that has no key.
    pub fn keys(&self) -> Vec<(Name, Vec<u64>)> {
        match self {
            Self::In { column, values, negated: false } => {
                let keys: Option<_> = values.iter().map(|each| each.value().key()).collect();
                keys.map(|keys| (column.clone(), keys)).into_iter().collect()
            }
            Self::And(parts) => parts.iter().flat_map(Self::keys).collect(),
            Self::Or(parts) => {
                let common = parts.iter().map(Self::keys).reduce(|so_far, part| {
                    let both = |(column, keys): (Name, Vec<u64>)| {
                        let (_, more) = part.iter().find(|(other, _)| *other == column)?;
                        Some((column, [keys, more.clone()].concat()))
                    };
                    so_far.into_iter().filter_map(both).collect()
                });
                common.unwrap_or_default()
            }
            _ => Vec::new(),
        }
    }

    /// About how many bytes the filter holds on the heap.
    pub fn heap_size(&self) -> usize {
        let text = |each: &Operand| if let Value::Text(text, _) = each.value() { text.len() } else { 0 };
        let leaf =
            |values: &[Operand]| size_of::<Self>() + size_of_val(values) + values.iter().map(text).sum::<usize>();
        self.leaves().into_iter().map(|(_, values)| leaf(values)).sum()
    }
}

/// Whether a row value equals one of a list; `None` where that is not sure.
fn is_among(value: &Value, list: &[Operand]) -> Option<bool> {
    let mut verdict = Some(false);
    for each in list {
        match value.equals(each.value()) {
            Some(true) => return Some(true),
            Some(false) => {}
            None => verdict = None,
        }
    }
    verdict
}
