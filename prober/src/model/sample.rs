//! Pages as they were before any mutation.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use mapping::{
    Name, Parameters, Pattern,
    sql::{Link, Read},
};

use crate::visitor::{Page, SetCookie, Variant};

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

/// One URL as one audience sees it, with one kind of request.
pub struct Sample {
    /// The URL's path and query.
    pub target: String,
    pub parameters: Parameters,
    pub audience: Audience,
    pub variant: Variant,
    /// Whether the prober made the URL up, to see what a page reads when its row does not exist.
    pub made_up: bool,
    pub page: Page,
    /// The cookies that the render before `page` set, for the same member or for another stranger.
    pub earlier_cookies: Vec<SetCookie>,
    /// A render for the stranger of `page`, who has come back with its cookies.
    pub revisit: Option<Page>,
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
    /// The second render's statements in their order.
    pub steps: Vec<Step>,
    /// For each read, the other tables of which its statement hands over columns.
    pub joins: BTreeMap<Read, BTreeSet<Name>>,
    /// For each read, the links that hold in every statement that makes it.
    pub links: BTreeMap<Read, BTreeSet<Link>>,
    /// Whether a statement could not be followed or was lost, so that the page may read anything.
    pub opaque: bool,
    /// Whether each render made its queries on one connection that it had opened itself.
    pub own_connection: bool,
    /// Whether each used one connection at most, opened or not.
    pub one_connection: bool,
    /// The [outline](mapping::Footprint::outline) of the statement with which each render began, and had only once.
    pub opener: Option<u32>,
    /// By their skeletons, the reads that ask for rows by ids that neither the URL nor an earlier query gave.
    pub foreign_ids: BTreeMap<Read, ForeignIds>,
    /// The statements' text, in lower case.
    pub text: String,
    /// What each plain SELECT gave.
    pub results: Vec<Arc<Cells>>,
    /// The tables that every render writes to, but for the rows of a stranger's session.
    pub writes: BTreeSet<Name>,
    /// The tables in which it read a new stranger's own session. Those reads are not in `reads`.
    pub session_tables: BTreeSet<Name>,
    /// Whether two renders asked for different rows, or left the choice to `RAND()`.
    pub picks_rows: bool,
}

/// One statement of a render.
pub struct Step {
    /// Its [trail](mapping::Trail), if it is a fetch.
    pub trail: Option<u32>,
    pub reads: Vec<Read>,
    /// Whether the statement before it gave all the numbers that it asks for.
    pub is_led: bool,
    /// The columns that only put its rows in order: they choose none, and are not handed over.
    pub orders: BTreeSet<(Name, Name)>,
}

/// Ids that came to a page from outside the database.
pub struct ForeignIds {
    pub count: usize,
    /// Their table, and the others that the page asked for the same ids.
    pub tables: BTreeSet<Name>,
}

/// The different values in a query's result.
pub type Cells = BTreeSet<String>;

impl Trace {
    /// The values that the page was handed.
    pub fn cells(&self) -> impl Iterator<Item = &str> {
        self.results.iter().flat_map(|cells| cells.iter()).map(String::as_str)
    }

    pub fn was_handed(&self, value: &str) -> bool {
        self.results.iter().any(|cells| cells.contains(value))
    }

    /// Whether the page writes to a table that it reads.
    pub fn reads_own_writes(&self) -> bool {
        self.reads.keys().any(|read| self.writes.contains(&read.table))
    }
}

/// What is known of one read of one sample.
#[derive(Clone, Copy, Default)]
pub struct Seen {
    /// Its query gave rows.
    pub answered: bool,
    /// Only the first of two renders made it.
    pub cold: bool,
    /// The application kept the answer to one of the statements that make it. Others may make it in every render.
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

    /// Whether each of its renders made its queries on a connection of its own.
    pub fn connects_itself(&self) -> bool {
        self.trace.as_ref().is_some_and(|trace| trace.own_connection)
    }

    pub fn is_strangers(&self) -> bool {
        self.audience == Audience::Stranger
    }

    /// Whether another sample was asked for by the same request, whoever sent it.
    pub fn is_twin_of(&self, other: &Self) -> bool {
        self.target == other.target && self.variant == other.variant
    }

    /// The tables that it reads.
    pub fn tables(&self) -> BTreeSet<&Name> {
        self.reads().map(|(read, _)| &read.table).collect()
    }
}
