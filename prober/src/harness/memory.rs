//! What experiments have shown, so that neither this run nor one that goes on from it makes them again.

use std::{collections::BTreeSet, fmt::Debug};

/// A set of facts, each kept as a hash. A fact names all that it rests on, such as the mutations and the page as it was
/// before them, and it holds only for the same staging data.
pub struct Memory {
    /// The checksums of staging's tables, and the command that empties the application's cache.
    data: String,
    facts: BTreeSet<String>,
}

impl Memory {
    /// `earlier` are the facts of an unfinished run.
    pub fn new(data: String, earlier: BTreeSet<String>) -> Self {
        Self { data, facts: earlier }
    }

    pub fn knows(&self, fact: impl Debug) -> bool {
        self.facts.contains(&self.hash(fact))
    }

    pub fn learn(&mut self, fact: impl Debug) {
        self.facts.insert(self.hash(fact));
    }

    pub fn facts(&self) -> &BTreeSet<String> {
        &self.facts
    }

    fn hash(&self, fact: impl Debug) -> String {
        let text = format!("{} {} {fact:?}", env!("CARGO_PKG_VERSION"), self.data);
        format!("{:016x}", u128::from_be_bytes(mapping::digest(0, [], text.as_bytes(), &[])) as u64)
    }
}
