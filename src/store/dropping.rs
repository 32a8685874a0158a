//! Ending the pages that a batch of changes or a purge means, however many they are.
//!
//! A page is only *withdrawn* here, which takes a few nanoseconds, and is freed later. The lock is let go whenever
//! another thread waits for it. That is safe because the event enters the history first: no page that it matches is
//! stored meanwhile.

use std::sync::Arc;

use mapping::Change;
use parking_lot::MutexGuard;

use super::{Cause, Page, Selector, history::Event, state::State, trust::Excusal};
use crate::eviction::PageId;

/// How many pages or changes are looked at before others may have the lock.
const STEPS_IN_A_TURN: usize = 256;
/// Where a whole table changes, and has more watches than this, every page is looked at in place of the index, which
/// cannot be read in turns.
const MOST_INDEXED: usize = 4096;

/// One event's pass over the store.
pub struct Dropping<'a> {
    state: MutexGuard<'a, State>,
    /// How many pages had been stored when the event came. Later ones have been held against it.
    stored: u64,
    steps: usize,
    /// How many pages it has withdrawn.
    pub count: u64,
}

impl<'a> Dropping<'a> {
    pub fn begin(mut state: MutexGuard<'a, State>, event: Event) -> Self {
        state.history.push(event);
        Self { stored: state.newcomers.stored_so_far(), state, steps: 0, count: 0 }
    }

    /// Withdraws each page that a change matches, unless it can be put in doubt or excused.
    pub fn change(&mut self, batch: u64, change: &Change, cause: &Cause, excusal: Option<&Excusal>) {
        if self.state.totals.pages == 0 {
            return;
        }
        self.step();
        match change {
            Change::Everything { .. } => self.withdraw(self.state.all_slots(), cause, |page| page.mapped),
            Change::Table { table, .. } if self.state.by_watch.watches_on(table) > MOST_INDEXED => {
                let is_matched = |page: &Page| page.watches.iter().any(|watch| watch.matches(change));
                self.withdraw(self.state.all_slots(), cause, is_matched);
            }
            _ => self.withdraw_indexed(batch, change, cause, excusal),
        }
    }

    pub fn purge(&mut self, selector: &Selector, cause: &Cause) {
        self.withdraw(self.state.candidates(selector), cause, |page| selector.selects(page));
        // A request purges a session's pages or an unmapped URL, and neither kind is kept once dropped.
        if !matches!(cause, Cause::Request) {
            self.state.dropped.purge(selector);
        }
    }

    fn withdraw_indexed(&mut self, batch: u64, change: &Change, cause: &Cause, excusal: Option<&Excusal>) {
        let (mut matched, row_came) = (self.state.by_watch.matching(change), self.state.newcomers.follow(change));
        if matched.len() > STEPS_IN_A_TURN {
            MutexGuard::unlocked(&mut self.state, || matched.sort_unstable());
        } else {
            matched.sort_unstable();
        }
        matched.dedup();
        for slot in matched {
            let Some(page) = self.next(slot) else { continue };
            let predates_row = row_came.is_some_and(|came| self.state.newcomers.is_among_first(slot, came));
            let sees_row = !predates_row || page.watches.iter().any(|watch| !watch.existing && watch.matches(change));
            let is_excused = || excusal.is_some_and(|excusal| excusal.excuses(&page));
            if sees_row && !self.state.put_in_doubt(&page, batch, change, cause) && !is_excused() {
                self.state.withdraw(page, cause);
                self.count += 1;
            }
        }
    }

    fn withdraw(&mut self, slots: Vec<PageId>, cause: &Cause, goes: impl Fn(&Page) -> bool) {
        for slot in slots {
            if let Some(page) = self.next(slot).filter(|page| goes(page)) {
                self.state.withdraw(page, cause);
                self.count += 1;
            }
        }
    }

    /// The page in a slot, if it is in service and older than the event.
    fn next(&mut self, slot: PageId) -> Option<Arc<Page>> {
        self.step();
        self.state.page(slot).filter(|_| self.state.newcomers.is_among_first(slot, self.stored)).cloned()
    }

    fn step(&mut self) {
        self.steps += 1;
        if self.steps.is_multiple_of(STEPS_IN_A_TURN) {
            MutexGuard::bump(&mut self.state);
        }
    }
}
