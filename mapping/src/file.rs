//! The mapping file: for each route, who may share it and what it depends on.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{
    Change, Footprint, Frame, IdList, Lookup, Mask, Name, Parameters, Pattern, RowChange, Strangers, Unused, UnusedOn,
    Watch, Widening,
    binding::bind,
    text,
    variation::Variation,
    watch::{all_lower, lower},
};

/// The format that this build writes. Each earlier one is the same with fewer keys, and is read as it is.
pub const VERSION: u32 = 2;

/// What the prober found out about one application.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Mapping {
    /// The format of the file.
    pub version: u32,
    /// Names of the cookies that carry a login. `*` stands for any text.
    #[serde(default)]
    pub session_cookies: BTreeSet<String>,
    /// The hosts that were probed, in lower case. Empty if the prober was given none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hosts: Vec<String>,
    /// Whether the prober varied each route's requests, so that [`Route::varies`] is all that it found to matter.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub requests_varied: bool,
    /// Cookies that the application sets, and that moved no page. `*` stands for any text.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub idle_cookies: BTreeSet<String>,
    /// How pages are shared although strangers are given cookies or tokens. `None` without the owner's consent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub strangers: Option<Strangers>,
    /// Whether the application made the queries of every request on one connection, opened for that request.
    #[serde(default)]
    pub connection_per_request: bool,
    /// The tables and columns that the prober knew of. Any other is a dependency.
    pub tables: BTreeMap<Name, BTreeSet<Name>>,
    /// Rows that the application writes again, alike in these columns, whenever it finds them gone.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub renewed: Vec<Watch>,
    /// Rows that the application's pages compute and insert when they find them missing. A page is the same without
    /// them, so their insertion changes none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub memos: Vec<Watch>,
    /// The lists that the routes' filters name.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub id_lists: BTreeSet<IdList>,
    /// Every route that was probed, stored or not.
    pub routes: Vec<Route>,
    /// What the prober had to tell the operator.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
    /// Set if the prober's run was cut short: hashes of what it had found out, from which the next run goes on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unfinished: Option<BTreeSet<String>>,
}

/// A family of URLs, with who may share its pages and what they depend on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Route {
    /// Its URLs.
    pub route: Pattern,
    /// How it is stored for visitors with no session.
    pub anonymous: Anonymous,
    /// How it is stored for visitors with one.
    #[serde(default)]
    pub session: Session,
    /// Why the route is not stored, for those to whom it is not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub why: Option<String>,
    /// The noise in its pages.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub masks: Vec<Mask>,
    /// The headers and cookies that select its page.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub varies: Vec<Variation>,
    /// What all its pages have in common.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub frame: Option<Frame>,
    /// The most seconds that a page stays right, where it shows the clock.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lifetime: Option<u64>,
    /// Whether that clock is only ages, such as "3 minutes ago", so that a page with old ones may last longer.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ages: bool,
    /// Whether its pages differ at random, and the owner is content to share one of them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub random: bool,
    /// Whether it is shared by way of [`Mapping::strangers`]: filled under a throwaway session, and in spite of `no-store`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub blank_session: bool,
    /// The query that finds the id of the row that a URL names.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lookup: Option<Lookup>,
    /// What its pages depend on.
    pub depends: Vec<Dependency>,
    /// What the route depends on besides, for a visitor with a session.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub session_depends: Vec<Dependency>,
    /// What `depends` leaves out on the word of a mutation, so that the tap can leave it out too.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unused: Vec<Unused>,
    /// What the tap can leave out besides, of the fetches at the ends of some [trails](crate::Trail).
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub unused_on: UnusedOn,
    /// The rows that every page asks for by a parameter, which tells its connection from those of other requests.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub asks: Vec<Watch>,
    /// The [kinds](crate::sql::Read::kind) of read that strangers' pages made. Empty if they are not known.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub reads: BTreeSet<u32>,
    /// The tables that only some of its pages read, so that the tap believes a page that shows no read of one.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub conditional: BTreeSet<Name>,
    /// As `unused`, for personal pages.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub session_unused: Vec<Unused>,
    /// As `reads`, for personal pages.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub session_reads: BTreeSet<u32>,
    /// Set if each of its renders keeps to one connection of a pool.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub footprint: Option<Footprint>,
    /// By table and column, why each is a dependency.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub evidence: BTreeMap<Name, BTreeMap<Name, Evidence>>,
}

/// Why a field is a dependency, the weakest reason first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Evidence {
    /// It may be read, and no mutation could show that it goes unused.
    Untested,
    /// It filters, joins or orders a query.
    Steers,
    /// Mutating it before a login broke the login or moved a page.
    Login,
    /// Mutating it moved a page.
    Moved,
}

/// How a route is stored for visitors with no session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Anonymous {
    /// One copy for all, as far as the origin's headers allow.
    Shared,
    /// One copy for all, even if marked `private` or `no-cache`: independent visitors got the same page.
    Verified,
    /// Not stored.
    Never,
}

/// How a route is stored for visitors with a session. What they fetch never becomes the shared copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Session {
    /// They see what everybody sees, and may be given the shared copy.
    Same,
    /// One copy for each session.
    Personal,
    /// Not stored.
    #[default]
    Never,
}

/// A watch that each page of a route gets, once the URL's parameters are put in.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Dependency {
    /// The table, columns and rows.
    #[serde(flatten)]
    pub watch: Watch,
    /// How their data reaches the page.
    #[serde(default, skip_serializing_if = "Via::is_query")]
    pub via: Via,
}

/// How data reaches a page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Via {
    /// The page's own queries.
    #[default]
    Query,
    /// Copied into the session at login.
    Login,
    /// The application's own cache.
    Cache,
    /// The operator says so.
    Config,
}

impl Via {
    fn is_query(&self) -> bool {
        *self == Self::Query
    }
}

/// Why a file is not a mapping.
#[derive(Debug, thiserror::Error)]
pub enum BadMapping {
    /// It is in no known encoding.
    #[error(transparent)]
    Text(#[from] text::NotText),
    /// It is not JSON of the right form.
    #[error("{0}; correct it, or write the file again with `prober map`")]
    Json(String),
    /// It is of a later format.
    #[error("it has format version {0}, and this build reads up to version {VERSION}; upgrade rowfresh")]
    Version(u32),
    /// It has this route twice.
    #[error("the route {0} is listed twice; remove one")]
    Twice(String),
}

impl Default for Mapping {
    fn default() -> Self {
        Self {
            version: VERSION,
            session_cookies: BTreeSet::new(),
            hosts: Vec::new(),
            requests_varied: false,
            idle_cookies: BTreeSet::new(),
            strangers: None,
            connection_per_request: false,
            tables: BTreeMap::new(),
            renewed: Vec::new(),
            memos: Vec::new(),
            id_lists: BTreeSet::new(),
            routes: Vec::new(),
            notes: Vec::new(),
            unfinished: None,
        }
    }
}

impl Mapping {
    /// Reads a file of this format or an earlier one.
    pub fn parse(bytes: &[u8]) -> Result<Self, BadMapping> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let text = text::decode(bytes)?;
        let bad = |error: serde_json::Error| BadMapping::Json(error.to_string());
        let Versioned { version } = serde_json::from_str(&text).map_err(bad)?;
        if !(1..=VERSION).contains(&version) {
            return Err(BadMapping::Version(version));
        }
        let mut mapping: Self = serde_json::from_str(&text).map_err(bad)?;
        let mut seen = BTreeSet::new();
        if let Some(twice) = mapping.routes.iter().find(|route| !seen.insert(&route.route)) {
            return Err(BadMapping::Twice(twice.route.to_string()));
        }
        mapping.tables = mapping.tables.iter().map(|(table, columns)| (lower(table), all_lower(columns))).collect();
        for route in &mut mapping.routes {
            route.depends.iter_mut().chain(&mut route.session_depends).for_each(Dependency::lower_names);
        }
        mapping.renewed.iter_mut().chain(&mut mapping.memos).for_each(Watch::lower_names);
        Ok(mapping)
    }

    /// The file's text, in an order that does not depend on how it was found.
    pub fn to_json(&self) -> String {
        let mut sorted = self.clone();
        sorted.routes.sort_by(|a, b| a.route.cmp(&b.route));
        for route in &mut sorted.routes {
            route.depends.sort();
            route.session_depends.sort();
        }
        serde_json::to_string_pretty(&sorted).expect("a mapping has only text keys") + "\n"
    }

    /// The most specific route that matches a path and query, by its place in `routes`.
    pub fn find(&self, target: &str) -> Option<(usize, Parameters)> {
        let matches = self.routes.iter().enumerate().filter_map(|(at, route)| Some((at, route.route.matches(target)?)));
        matches.max_by_key(|(at, _)| self.routes[*at].route.specificity())
    }

    /// Whether a change is the insertion of one of the [`Self::memos`].
    pub fn inserts_memo(&self, change: &Change) -> bool {
        let Change::Row(row @ RowChange { old: None, .. }) = change else { return false };
        self.memos.iter().any(|memo| memo.table == row.table && row.stays_within(&memo.rows))
    }

    /// A wider change, if this one touches a table or column that the prober never saw. Schemas of which the
    /// mapping knows nothing belong to other applications.
    pub fn widen(&self, change: &Change) -> Option<Change> {
        let table = change.table()?;
        let Some(known) = self.tables.get(table) else {
            let schema = |name: &str| name.split_once('.').map(|(schema, _)| schema.to_owned());
            let ours = schema(table).is_none() || self.tables.keys().any(|other| schema(other) == schema(table));
            return ours.then_some(Change::Everything { why: Widening::UNKNOWN_TABLE });
        };
        let unknown = change.updated_columns()?.iter().any(|column| !known.contains(column));
        unknown.then(|| Change::Table { table: table.clone(), columns: None, why: Widening::UNKNOWN_COLUMN })
    }
}

impl Route {
    /// A route that is stored for nobody, and depends on nothing.
    pub fn new(route: Pattern) -> Self {
        Self {
            route,
            anonymous: Anonymous::Never,
            session: Session::Never,
            why: None,
            masks: Vec::new(),
            varies: Vec::new(),
            frame: None,
            lifetime: None,
            ages: false,
            random: false,
            blank_session: false,
            lookup: None,
            depends: Vec::new(),
            session_depends: Vec::new(),
            unused: Vec::new(),
            asks: Vec::new(),
            reads: BTreeSet::new(),
            conditional: BTreeSet::new(),
            unused_on: UnusedOn::new(),
            session_unused: Vec::new(),
            session_reads: BTreeSet::new(),
            footprint: None,
            evidence: BTreeMap::new(),
        }
    }

    /// The dependencies of a page of this route, for a visitor with a session or without.
    pub fn dependencies(&self, session: bool) -> impl Iterator<Item = &Dependency> {
        self.depends.iter().chain(self.session_depends.iter().filter(move |_| session))
    }

    /// The rows that one page of the route is known to ask for.
    pub fn asked_by(&self, parameters: &Parameters) -> Vec<Watch> {
        let bound = self.asks.iter().map(|watch| Watch { rows: bind(&watch.rows, parameters), ..watch.clone() });
        bound.filter(|watch| watch.rows.parameters().is_empty()).collect()
    }

    /// What one page of the route leaves unused.
    pub fn unused_by(&self, parameters: &Parameters) -> Vec<Unused> {
        self.unused.iter().map(|unused| unused.bind(parameters)).collect()
    }
}

impl Dependency {
    /// The watch of one page of the route.
    pub fn bind(&self, parameters: &Parameters) -> Watch {
        let Watch { table, columns, rows, existing } = &self.watch;
        Watch { table: table.clone(), columns: columns.clone(), rows: bind(rows, parameters), existing: *existing }
    }

    /// Puts its table and columns in lower case.
    pub fn lower_names(&mut self) {
        self.watch.lower_names();
    }
}
