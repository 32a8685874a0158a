//! Pages in doubt: a change matched them, and their checks will say whether it mattered. They are not served meanwhile.

use std::{collections::VecDeque, sync::Arc, time::Instant};

use mapping::Change;

use super::{Cause, Page};
use crate::statement::Statement;

/// One change's match of one page, awaiting its checks.
pub struct Doubt {
    pub(super) cause: Cause,
    batch: u64,
    /// The page that is withheld.
    pub page: Arc<Page>,
    /// The page stays if all of these give what they gave before.
    pub checks: Vec<Arc<Statement>>,
}

/// The doubts that wait, in the order of their batches.
#[derive(Default)]
pub struct Doubts {
    waiting: VecDeque<Doubt>,
    /// The latest batch that queries can see.
    pub visible: u64,
}

impl Doubts {
    /// False if the page has no checks for this change, or has expired and is not worth one.
    pub fn open(&mut self, page: &Arc<Page>, batch: u64, change: &Change, cause: &Cause) -> bool {
        if page.checks.is_empty() || !page.is_fresh(Instant::now()) {
            return false;
        }
        let Some(checks) = page.checks.begin_doubt(&page.watches, change) else { return false };
        self.waiting.push_back(Doubt { cause: cause.clone(), batch, page: page.clone(), checks });
        true
    }

    pub fn take_visible(&mut self) -> Vec<Doubt> {
        self.waiting.drain(..self.waiting.partition_point(|doubt| doubt.batch <= self.visible)).collect()
    }
}
