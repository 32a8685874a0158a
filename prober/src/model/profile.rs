//! Profiles: what any page of a subject reads, as opposed to what its samples read.

use std::collections::{BTreeMap, BTreeSet};

use mapping::{Filter, IdList, Lookup, Name, Parameters, sql::Read};

use super::{
    pins::{self, Pin},
    sample::Sample,
    subject::{Subject, SubjectId},
};

/// A subject, with the reads that any of its pages may make.
pub struct Profile<'a> {
    pub subject: &'a Subject<'a>,
    pub family: Option<Family>,
    pub reads: Vec<RouteRead>,
}

/// The row that a page's URL names, and the columns of other tables that are compared with its id.
pub struct Family {
    pub lookup: Lookup,
    /// The row's id, by each sample's target.
    pub ids: BTreeMap<String, String>,
    pub children: BTreeSet<Pin>,
}

/// The subjects that have a family.
pub type Families = BTreeMap<SubjectId, Family>;

/// A read whose filter holds only parameters and constants.
#[derive(Clone)]
pub struct RouteRead {
    pub read: Read,
    /// The columns that it compares with values, including those that come from data and have left its filter.
    pub compared: BTreeSet<Name>,
    /// The other tables whose columns come in the same rows.
    pub joined: BTreeSet<Name>,
    /// The columns in which its rows must hold an id of a smaller table's.
    pub listed: BTreeSet<(Name, IdList)>,
    /// It fetches rows by primary keys that come from data.
    pub lookup: bool,
    /// Those keys are AUTO_INCREMENT ids.
    pub by_id: bool,
    /// It gave rows to a probed page, so that mutations can show what becomes of them.
    pub tried: bool,
    /// It was made by a page that staging has, and not only by a redirect or a made-up URL.
    pub real: bool,
    /// The application kept its answer.
    pub cached: bool,
}

impl RouteRead {
    /// The list that narrows it. The tap does not see a read that the application has kept, and so cannot check it.
    fn id_list(&self) -> Option<&(Name, IdList)> {
        self.listed.first().filter(|_| self.cached)
    }

    /// Those of some rows that its list allows.
    pub fn narrow(&self, rows: Filter) -> Filter {
        rows.and(self.id_list().map_or(Filter::Any, |(column, list)| list.filter(column)))
    }
}

impl Profile<'_> {
    /// The columns that are compared with a parameter of the URL, and then those of the family's children.
    pub fn pins(&self) -> Vec<Pin> {
        let children = self.family.iter().flat_map(|family| family.children.iter().cloned());
        pins::of_all(&self.subject.samples).into_iter().chain(children).collect()
    }

    /// The parameters of a sample's URL, and the id of the row that it names.
    pub fn parameters(&self, sample: &Sample) -> Parameters {
        let id = |family: &Family| Some((family.lookup.parameter.clone(), family.ids.get(&sample.target)?.clone()));
        sample.parameters.clone().into_iter().chain(self.family.as_ref().and_then(id)).collect()
    }

    pub fn reads_of(&self, table: &Name) -> impl Iterator<Item = &RouteRead> + Clone {
        self.reads.iter().filter(move |each| each.read.table == *table)
    }

    /// The lists that narrow its reads.
    pub fn id_lists(&self) -> BTreeSet<&IdList> {
        self.reads.iter().filter_map(RouteRead::id_list).map(|(_, list)| list).collect()
    }

    /// Whether a column filters, joins or orders one of its reads.
    pub fn steers(&self, table: &Name, column: &Name) -> bool {
        self.reads_of(table).any(|each| each.read.steering.contains(column))
    }
}
