//! Whether one filter implies or excludes another, judged by their form alone. In doubt, the answer is no.

use super::{Filter, Operand};
use crate::Value;

impl Filter {
    /// The rows that are in both filters, without the parts of `other` that add nothing; `None` if there are none.
    pub fn within(&self, other: &Self) -> Option<Self> {
        if let Self::In { column, values, negated: false } = self
            && values.iter().all(|value| matches!(value.value(), Value::Text(..)))
            && other.leaves().iter().all(|(same, _)| *same == column)
            && other.is_of_families()
        {
            let values = Vec::from_iter(values.iter().filter(|value| other.may_match(&|_| value.value())).cloned());
            return (!values.is_empty()).then(|| Self::In { column: column.clone(), values, negated: false });
        }
        let parts = if let Self::Or(parts) = other { &parts[..] } else { std::slice::from_ref(other) };
        let other = parts.iter().filter(|part| !self.excludes(part)).cloned().reduce(Self::or)?;
        Some(if self.implies(&other) { self.clone() } else { self.clone().and(other) })
    }

    /// Whether it has a `NOT LIKE`, against which only a value, and no form, can be held.
    fn is_of_families(&self) -> bool {
        match self {
            Self::And(parts) | Self::Or(parts) => parts.iter().any(Self::is_of_families),
            leaf => matches!(leaf, Self::Like { negated: true, .. }),
        }
    }

    /// Whether it requires `equality`, which is one column's equality with one value. `7` and `'7'` count as the same.
    pub fn asks_for(&self, equality: &Self) -> bool {
        match (self, equality) {
            (Self::And(parts), _) => parts.iter().any(|part| part.asks_for(equality)),
            (
                Self::In { column, values, negated: false },
                Self::In { column: same, values: others, negated: false },
            ) => {
                let are_equal = |one: &Operand, other: &Operand| one.value().equals(other.value()) == Some(true);
                column == same && matches!((&values[..], &others[..]), ([one], [other]) if are_equal(one, other))
            }
            _ => false,
        }
    }

    /// Whether its form alone shows that each of its rows is also the other's.
    pub fn implies(&self, other: &Self) -> bool {
        match (self, other) {
            (_, Self::Any) => true,
            (Self::Or(parts), _) => parts.iter().all(|part| part.implies(other)),
            (_, Self::And(parts)) => parts.iter().all(|part| self.implies(part)),
            (_, Self::Or(parts)) if parts.iter().any(|part| self.implies(part)) => true,
            (Self::And(parts), _) => parts.iter().any(|part| part.implies(other)),
            (Self::In { column, values, negated: false }, Self::In { column: same, values: others, negated: true }) => {
                let differ = |one: &Operand, other: &Operand| one.value().equals(other.value()) == Some(false);
                column == same && values.iter().all(|value| others.iter().all(|other| differ(value, other)))
            }
            (Self::In { column, values, negated }, Self::In { column: same, values: others, negated: alike }) => {
                let (few, many) = if *negated { (others, values) } else { (values, others) };
                column == same && negated == alike && few.iter().all(|value| many.contains(value))
            }
            _ => self == other,
        }
    }

    /// Whether its form alone shows that none of its rows is also the other's.
    fn excludes(&self, other: &Self) -> bool {
        match (self, other) {
            (_, Self::Or(parts)) => parts.iter().all(|part| self.excludes(part)),
            (Self::Or(parts), _) => parts.iter().all(|part| part.excludes(other)),
            (Self::And(parts), _) => parts.iter().any(|part| part.excludes(other)),
            (Self::In { column, values, negated: false }, Self::In { column: same, values: others, negated: true }) => {
                column == same && values.iter().all(|value| *value.value() != Value::Unknown && others.contains(value))
            }
            (Self::In { column, .. }, Self::Null { column: same, negated: false }) => column == same,
            _ => false,
        }
    }
}
