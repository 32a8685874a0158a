//! Pages as they were before any mutation.

use std::collections::{BTreeMap, BTreeSet};

use mapping::{Name, Parameters, Pattern, sql::Read};

use crate::visitor::Page;

/// Each route's samples.
pub type Survey = BTreeMap<Pattern, Vec<Sample>>;

/// A kind of visitor, who may be given other pages than another kind, with other dependencies.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Audience {
    /// A visitor with no cookies.
    Stranger,
    /// A visitor who has logged in.
    Member,
}

/// One URL as one audience sees it.
pub struct Sample {
    /// The URL's path and query.
    pub target: String,
    pub parameters: Parameters,
    pub audience: Audience,
    /// Whether the prober made the URL up, to see what a page reads when its row does not exist.
    pub made_up: bool,
    pub page: Page,
    /// Further renders, for the same member or for other strangers.
    pub again: Vec<Page>,
    /// A render for a second member.
    pub other_member: Option<Page>,
    /// `None` without the general log.
    pub trace: Option<Trace>,
}

/// What the general log showed of a sample's renders.
#[derive(Default)]
pub struct Trace {
    pub reads: BTreeMap<Read, Seen>,
    /// Whether a statement could not be followed or was lost, so that the page may read anything.
    pub opaque: bool,
    /// Whether each render made its queries on one connection that it had opened itself.
    pub own_connection: bool,
    /// The statements' text, in lower case.
    pub text: String,
}

/// What is known of one read of one sample.
#[derive(Clone, Copy, Default)]
pub struct Seen {
    /// Its query gave rows.
    pub answered: bool,
    /// Only the first of two renders made it, so the application kept the answer.
    pub cached: bool,
}

impl Sample {
    pub fn reads(&self) -> impl Iterator<Item = (&Read, &Seen)> {
        self.trace.iter().flat_map(|trace| &trace.reads)
    }

    /// Whether it is a page that staging has, as opposed to a redirect, an error or a made-up URL.
    pub fn is_real(&self) -> bool {
        self.page.status == 200 && !self.made_up
    }

    /// The tables that it reads.
    pub fn tables(&self) -> BTreeSet<&Name> {
        self.reads().map(|(read, _)| &read.table).collect()
    }
}
