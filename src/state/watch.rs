//! A watch as the state file has it. The mapping's form, with its filter as SQL, would take too long to read.

use foldhash::HashSet;
use mapping::{Comparison, Filter, Name, Operand, Value, Watch};
use serde::{Deserialize, Serialize};

const COMPARISONS: [Comparison; 4] = [Comparison::Less, Comparison::AtMost, Comparison::Greater, Comparison::AtLeast];

#[derive(Serialize, Deserialize)]
pub struct SavedWatch {
    table: String,
    columns: Option<Vec<String>>,
    rows: SavedFilter,
    existing: bool,
}

/// Each comparison has its column first. A `bool` is whether it is negated.
#[derive(Serialize, Deserialize)]
enum SavedFilter {
    Any,
    In(String, Vec<SavedOperand>, bool),
    Null(String, bool),
    And(Vec<SavedFilter>),
    Or(Vec<SavedFilter>),
    /// With a place in [`COMPARISONS`].
    Range(String, usize, SavedOperand),
    Like(String, SavedOperand, bool),
}

#[derive(Serialize, Deserialize)]
enum SavedOperand {
    Unknown,
    Int(i128),
    Text(String),
}

/// One copy of each name of a table or column.
#[derive(Default)]
pub struct Names(HashSet<Name>);

impl Names {
    fn of(&mut self, text: &str) -> Name {
        self.0.get(text).cloned().unwrap_or_else(|| {
            let name = Name::from(text);
            self.0.insert(name.clone());
            name
        })
    }
}

impl SavedWatch {
    /// The watch, with `rows` in place of its own filter.
    pub fn of(watch: &Watch, rows: &Filter) -> Self {
        // A column counts for being in the filter, which `rows` may no longer name it in.
        let unnamed = watch.rows.leaves().into_iter().map(|(column, _)| column).filter(|column| !rows.mentions(column));
        let columns =
            watch.columns.as_ref().map(|columns| columns.iter().chain(unnamed).map(Name::to_string).collect());
        Self { table: watch.table.to_string(), columns, rows: SavedFilter::of(rows), existing: watch.existing }
    }

    pub fn into_watch(self, names: &mut Names) -> Watch {
        Watch {
            table: names.of(&self.table),
            columns: self.columns.map(|columns| columns.iter().map(|column| names.of(column)).collect()),
            rows: self.rows.into_filter(names),
            existing: self.existing,
        }
    }
}

impl SavedFilter {
    fn of(filter: &Filter) -> Self {
        match filter {
            Filter::Any => Self::Any,
            Filter::In { column, values, negated } => {
                Self::In(column.to_string(), values.iter().map(SavedOperand::of).collect(), *negated)
            }
            Filter::Null { column, negated } => Self::Null(column.to_string(), *negated),
            Filter::And(parts) => Self::And(parts.iter().map(Self::of).collect()),
            Filter::Or(parts) => Self::Or(parts.iter().map(Self::of).collect()),
            Filter::Range { column, comparison, bound } => {
                let place = COMPARISONS.iter().position(|known| known == comparison).expect("each one is listed");
                Self::Range(column.to_string(), place, SavedOperand::of(bound))
            }
            Filter::Like { column, pattern, negated } => {
                Self::Like(column.to_string(), SavedOperand::of(pattern), *negated)
            }
        }
    }

    fn into_filter(self, names: &mut Names) -> Filter {
        match self {
            Self::Any => Filter::Any,
            Self::In(column, values, negated) => Filter::In {
                column: names.of(&column),
                values: values.into_iter().map(Operand::from).collect(),
                negated,
            },
            Self::Null(column, negated) => Filter::Null { column: names.of(&column), negated },
            Self::And(parts) => Filter::And(parts.into_iter().map(|part| part.into_filter(names)).collect()),
            Self::Or(parts) => Filter::Or(parts.into_iter().map(|part| part.into_filter(names)).collect()),
            Self::Range(column, place, bound) => {
                Filter::Range { column: names.of(&column), comparison: COMPARISONS[place % 4], bound: bound.into() }
            }
            Self::Like(column, pattern, negated) => {
                Filter::Like { column: names.of(&column), pattern: pattern.into(), negated }
            }
        }
    }
}

impl SavedOperand {
    fn of(operand: &Operand) -> Self {
        match operand {
            Operand::Literal(Value::Int(number)) => Self::Int(*number),
            Operand::Literal(Value::Text(text, _)) => Self::Text(text.to_string()),
            _ => Self::Unknown,
        }
    }
}

impl From<SavedOperand> for Operand {
    fn from(saved: SavedOperand) -> Self {
        match saved {
            SavedOperand::Unknown => Self::Literal(Value::Unknown),
            SavedOperand::Int(number) => Self::Literal(Value::Int(number)),
            SavedOperand::Text(text) => Self::text(&text),
        }
    }
}

#[test]
fn every_kind_of_filter_comes_back_as_it_was() {
    let rows = "(a IN (1, 'x', ?) OR b IS NOT NULL) AND c <> -7 AND d BETWEEN 1 AND 9 AND e < 'k' AND e > 'a' AND f NOT LIKE 'p%'";
    let watch =
        Watch { columns: Some(["g".into()].into()), rows: rows.parse().unwrap(), existing: true, table: "t".into() };
    assert_eq!(SavedWatch::of(&watch, &watch.rows).into_watch(&mut Names::default()), watch);
    let wider = SavedWatch::of(&watch, &Filter::Any).into_watch(&mut Names::default());
    assert_eq!(wider.columns.unwrap().len(), 7);
}
