//! Pins: columns that a route's queries compare with a parameter of the URL, as in `id = {id}`.

use std::collections::BTreeSet;

use mapping::{Filter, Name, Operand, Parameters, Watch};

use super::{
    sample::Sample,
    subject::Subject,
    values::{Criterion, criteria},
};

/// A column that is compared with a parameter.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pin {
    pub table: Name,
    pub column: Name,
    parameter: String,
    /// The text before and after the parameter, as where a table holds whole paths.
    around: [String; 2],
}

impl Pin {
    pub fn new(table: Name, column: Name, parameter: &str) -> Self {
        Self { table, column, parameter: parameter.into(), around: Default::default() }
    }

    /// The rows that the parameter names.
    pub fn filter(&self) -> Filter {
        let ([before, after], parameter) = (&self.around, Operand::Parameter(self.parameter.clone()));
        let joined = Operand::Joined(vec![Operand::text(before), parameter.clone(), Operand::text(after)]);
        let operand = if before.is_empty() && after.is_empty() { parameter } else { joined };
        Filter::In { column: self.column.clone(), values: vec![operand], negated: false }
    }

    /// The value that one page compares the column with.
    pub fn value(&self, parameters: &Parameters) -> Option<String> {
        Some(self.around.join(parameters.get(&self.parameter)?))
    }
}

fn of(sample: &Sample) -> BTreeSet<Pin> {
    let mut pins = BTreeSet::new();
    for Criterion { table, column, value } in sample.reads().flat_map(|(read, _)| criteria(read)) {
        for (parameter, given) in &sample.parameters {
            let splits_a_word = |(before, after): &(&str, &str)| {
                before.ends_with(char::is_alphanumeric) || after.starts_with(char::is_alphanumeric)
            };
            pins.extend(value.rsplit_once(given).filter(|around| !splits_a_word(around)).map(|(before, after)| Pin {
                table: table.clone(),
                column: column.clone(),
                parameter: parameter.clone(),
                around: [before.into(), after.into()],
            }));
        }
    }
    pins
}

/// The pins of each variant, which may have tables of its own.
pub fn of_all(samples: &[&Sample]) -> BTreeSet<Pin> {
    let variants = BTreeSet::from_iter(samples.iter().map(|sample| &sample.variant));
    variants
        .into_iter()
        .flat_map(|variant| common(samples.iter().copied().filter(move |sample| sample.variant == *variant)))
        .collect()
}

/// The pins that every real page has, with two values at least. With only one, a constant or a number from data could
/// pass for the parameter.
fn common<'a>(samples: impl Iterator<Item = &'a Sample>) -> BTreeSet<Pin> {
    let all = Vec::from_iter(samples.map(|sample| (sample, of(sample))));
    let holds = |pin: &&Pin| {
        let with = all.iter().filter(|(_, pins)| pins.contains(pin));
        BTreeSet::from_iter(with.map(|(sample, _)| pin.value(&sample.parameters))).len() > 1
            && all.iter().all(|(sample, pins)| !sample.is_real() || pins.contains(pin))
    };
    all.first().into_iter().flat_map(|(_, pins)| pins).filter(holds).cloned().collect()
}

/// The pins of the made-up URL. One value is enough here, since a query can have it only from the URL.
pub fn of_made_up(subject: &Subject) -> BTreeSet<Pin> {
    let pins = subject.samples.iter().filter(|sample| sample.made_up).flat_map(|sample| of(sample));
    pins.filter(|pin| subject.route.parameters().last() == Some(&pin.parameter)).collect()
}

/// The pinned rows that every page asks for on every render, whatever its status.
pub fn always_asked(samples: &[&Sample]) -> Vec<Watch> {
    let asks = |pin: &Pin, sample: &Sample| {
        let own = pin.filter().bind(&|name| sample.parameters.get(name).cloned());
        sample.reads().any(|(read, seen)| !seen.cold && read.table == pin.table && read.rows.asks_for(&own))
    };
    let always = of_all(samples).into_iter().filter(|pin| samples.iter().all(|sample| asks(pin, sample)));
    always.map(|pin| Watch { rows: pin.filter(), ..Watch::table(pin.table) }).collect()
}
