//! Learning live: which families of writes drop a route's pages and never change them.
//!
//! A page that a write drops is compared with its next render. Once enough writes of a family have changed nothing, the
//! family is *trusted* for that route, and its writes give the route's pages an [`Excuse`] in place of dropping them.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    num::NonZeroU32,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use mapping::{Change, Name};
use parking_lot::Mutex;
use serde::{Deserialize, Deserializer, Serialize};

use super::{Cause, Excuse, Page, Write, history::change_size};
use crate::eviction::{Aging, RouteId};

/// The most pairs of a family and a route that are remembered, and the most pages that await their next render.
const MOST_RECORDS: usize = 10_000;
const MOST_AWAITED: usize = 16_384;
/// How many of the latest changes are kept, and how many bytes of them, to see whether another write explains a difference.
const MOST_RECENT: usize = 1024;
const MOST_RECENT_BYTES: usize = 16 << 20;

/// The `[learning]` table of the config.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LiveLearning {
    /// Whether pages may be served after a write that has never changed one.
    pub live: bool,
    /// How many writes of a family must have changed nothing before it is trusted.
    pub after: NonZeroU32,
    /// The longest that a page is served after a trusted write.
    #[serde(deserialize_with = "within")]
    pub within: Duration,
}

/// Writes that are judged together: of one kind, to the same columns of rows whose keys differ only in their numbers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Family {
    table: Name,
    kind: String,
    columns: Vec<Name>,
    /// The key, with `#` for each number.
    key: Option<String>,
}

/// A family, the route whose pages its writes have changed, and whether it had been trusted.
pub type Distrusted = (Family, String, bool);

/// The families that have earned trust, and those that have lost it.
#[derive(Default, Serialize)]
pub struct Report {
    trusted: Vec<Listed>,
    ended: Vec<Listed>,
}

#[derive(Serialize)]
struct Listed {
    route: String,
    writes: Family,
}

#[derive(Clone, Copy)]
enum Record {
    /// So many writes in a row have changed nothing. The last came at this time.
    Idle {
        count: u32,
        last: SystemTime,
    },
    Changed {
        was_trusted: bool,
    },
}

pub struct Trust {
    settings: LiveLearning,
    /// The mapped routes' patterns. Records go by these, and so outlast a new mapping.
    routes: Vec<String>,
    records: BTreeMap<Family, BTreeMap<String, Record>>,
    count: usize,
    /// By the hash of its key: a page's digest, and the writes that ended it.
    awaited: Aging<([u8; 16], Vec<Arc<Write>>)>,
    recent: VecDeque<(Arc<Write>, Change)>,
    recent_bytes: usize,
}

impl Default for LiveLearning {
    fn default() -> Self {
        Self { live: false, after: NonZeroU32::new(20).expect("it is not zero"), within: Duration::from_secs(10) }
    }
}

fn within<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let time: Duration = humantime_serde::deserialize(input)?;
    let is_sane = (Duration::from_secs(1)..=Duration::from_secs(3600)).contains(&time);
    if is_sane { Ok(time) } else { Err(serde::de::Error::custom("within must be from 1s to 1h")) }
}

impl Family {
    /// `None` for a change that stands for more than a row, or whose row could be of any kind.
    fn of(write: &Write) -> Option<Self> {
        let key = write.key.as_ref().map(|(_, key)| {
            let mut letters = Vec::from_iter(key.chars().map(|c| if c.is_ascii_digit() { '#' } else { c }));
            letters.dedup_by(|one, other| *one == '#' && *other == '#');
            String::from_iter(letters)
        });
        let table = write.table.clone().filter(|_| write.widening.is_none() && !write.has_hidden_key)?;
        Some(Self { table, kind: write.kind.into(), columns: write.columns.clone(), key })
    }
}

/// The routes whose pages one write excuses.
pub struct Excusal {
    routes: Vec<RouteId>,
    write: Arc<Write>,
    within: Duration,
}

impl Excusal {
    /// False if the page has to be dropped after all. Personal pages always are.
    pub fn excuses(&self, page: &Page) -> bool {
        if !page.is_shared() || !page.mapped_route().is_some_and(|route| self.routes.contains(&route)) {
            return false;
        }
        let since = Instant::now() - self.write.at.elapsed().unwrap_or_default().min(self.within);
        let new = || Excuse { due: since + self.within / 2, ends: since + self.within, writes: Mutex::default() };
        let mut writes = page.excuse.get_or_init(|| Box::new(new())).writes.lock();
        if writes.iter().all(|known| Family::of(known) != Family::of(&self.write)) {
            writes.push(self.write.clone());
        }
        true
    }
}

impl Trust {
    pub fn new(settings: LiveLearning) -> Self {
        let (routes, records, recent) = Default::default();
        Self { settings, routes, records, count: 0, awaited: Aging::new(MOST_AWAITED), recent, recent_bytes: 0 }
    }

    pub fn name_routes(&mut self, routes: Vec<String>) {
        self.routes = routes;
    }

    /// Forgets all but the differences, since what was idle under one mapping may not be under the next.
    pub fn start_afresh(&mut self) {
        let distrusted = self.distrusted();
        *self = Self::new(self.settings);
        self.distrust(distrusted);
    }

    /// Notes a change, which may come to explain a difference.
    pub fn follow(&mut self, change: &Change, cause: &Cause) {
        if let Cause::Write(write) = cause {
            self.recent_bytes += change_size(change);
            self.recent.push_front((write.clone(), change.clone()));
            while self.recent.len() > MOST_RECENT || self.recent_bytes > MOST_RECENT_BYTES {
                self.recent_bytes -= self.recent.pop_back().map_or(0, |(_, oldest)| change_size(&oldest));
            }
        }
    }

    /// `None` if the write's family is trusted for no route.
    pub fn excusal(&self, cause: &Cause) -> Option<Excusal> {
        let Cause::Write(write) = cause else { return None };
        let records = self.records.get(&Family::of(write)?)?;
        let is_trusted = |route: &String| records.get(route).is_some_and(|record| self.is_trusted(*record));
        let routes =
            Vec::from_iter((0..).zip(&self.routes).filter(|(_, route)| is_trusted(route)).map(|(id, _)| RouteId(id)));
        (!routes.is_empty()).then(|| Excusal { routes, write: write.clone(), within: self.settings.within })
    }

    /// Notes that a page has left the store. `key` is the hash of its key.
    pub fn left(&mut self, page: &Page, key: u64, cause: &Cause) {
        let mut writes = page.excuse.get().map(|excuse| excuse.writes.lock().clone()).unwrap_or_default();
        match cause {
            Cause::Write(write) => writes.push(write.clone()),
            Cause::Replacement | Cause::Expiry | Cause::Eviction => {}
            _ => writes.clear(),
        }
        self.awaited.remove(key);
        if page.is_shared() && !writes.is_empty() {
            self.awaited.touch(key, || (page.digest, writes));
        }
    }

    /// Compares a key's new page with the one before it; `None` is a response that may not be stored. True if that ends
    /// a family's trust, so that the route's pages must go.
    pub fn rendered(&mut self, key: u64, route: RouteId, page: Option<&Page>) -> bool {
        let Some((digest, writes)) = self.awaited.remove(key) else { return false };
        let Some(route) = self.routes.get(route.0 as usize).cloned() else { return false };
        let is_same = page.is_some_and(|page| page.digest == digest);
        let families = BTreeSet::from_iter(writes.iter().filter_map(|write| Family::of(write)));
        let is_explained = !is_same && page.is_some_and(|page| self.is_explained(page, &route, &writes));
        let mut has_ended = false;
        for (write, family) in writes.iter().filter_map(|write| Some((write, Family::of(write)?))) {
            let known = self.record(&family, &route);
            let was_trusted = self.is_trusted(known);
            let record = match known {
                Record::Idle { count, last } if is_same => {
                    Record::Idle { count: count.saturating_add((write.at > last).into()), last: last.max(write.at) }
                }
                // It may have had a part in the difference all the same, and has to earn its trust anew.
                Record::Idle { last, .. } if is_explained && (was_trusted || families.len() == 1) => {
                    Record::Idle { count: 0, last }
                }
                Record::Idle { .. } => Record::Changed { was_trusted },
                Record::Changed { .. } => continue,
            };
            if let Record::Changed { was_trusted: true } = record {
                has_ended = true;
                let (table, key) = (&*family.table, family.key.as_deref());
                tracing::warn!(
                    route,
                    table,
                    key,
                    "a trusted write changed a page, so such writes now always drop this route's pages"
                );
            }
            self.keep(family, &route, record);
        }
        has_ended
    }

    pub fn report(&self) -> Report {
        let mut report = Report::default();
        for (family, route, record) in self.all() {
            let listed = Listed { route: route.clone(), writes: family.clone() };
            match record {
                Record::Changed { was_trusted: true } => report.ended.push(listed),
                _ if self.is_trusted(record) => report.trusted.push(listed),
                _ => {}
            }
        }
        report
    }

    pub fn distrusted(&self) -> Vec<Distrusted> {
        let changed = self.all().filter_map(|(family, route, record)| match record {
            Record::Changed { was_trusted } => Some((family.clone(), route.clone(), was_trusted)),
            Record::Idle { .. } => None,
        });
        changed.collect()
    }

    pub fn distrust(&mut self, all: Vec<Distrusted>) {
        all.into_iter()
            .for_each(|(family, route, was_trusted)| self.keep(family, &route, Record::Changed { was_trusted }));
    }

    /// Whether a write that is not trusted, and is not the one that is on trial, has matched the page since it ended.
    fn is_explained(&self, page: &Page, route: &str, writes: &[Arc<Write>]) -> bool {
        let (first, on_trial) = (&writes[0], Family::of(&writes[0]));
        let is_other = |write: &Write| match Family::of(write) {
            Some(family) => !self.is_trusted(self.record(&family, route)) && Some(family) != on_trial,
            None => true,
        };
        let mut since = self.recent.iter().filter(|(write, _)| write.at >= first.at);
        since.any(|(write, change)| is_other(write) && page.watches.iter().any(|watch| watch.matches(change)))
    }

    fn is_trusted(&self, record: Record) -> bool {
        matches!(record, Record::Idle { count, .. } if count >= self.settings.after.get())
    }

    fn record(&self, family: &Family, route: &str) -> Record {
        let known = self.records.get(family).and_then(|records| records.get(route));
        known.copied().unwrap_or(Record::Idle { count: 0, last: SystemTime::UNIX_EPOCH })
    }

    /// A full table forgets the families that are neither trusted nor distrusted. If that makes no room, nothing new is learned.
    fn keep(&mut self, family: Family, route: &str, record: Record) {
        if let Some(known) = self.records.get_mut(&family).and_then(|records| records.get_mut(route)) {
            return *known = record;
        }
        if self.count == MOST_RECORDS {
            let after = self.settings.after.get();
            for records in self.records.values_mut() {
                records.retain(|_, record| !matches!(record, Record::Idle { count, .. } if *count < after));
            }
            self.records.retain(|_, records| !records.is_empty());
            // One that is over the limit marks the table as full for good, since a difference may now go unrecorded.
            self.count = self.all().count();
            self.count += usize::from(self.count == MOST_RECORDS);
        }
        if self.count < MOST_RECORDS {
            self.records.entry(family).or_default().insert(route.into(), record);
            self.count += 1;
        }
    }

    fn all(&self) -> impl Iterator<Item = (&Family, &String, Record)> {
        self.records
            .iter()
            .flat_map(|(family, records)| records.iter().map(move |(route, record)| (family, route, *record)))
    }
}
