//! Guards against an application server that reads the database past the tap.
//!
//! While such a server renders a page, other requests' statements pass through the tap and could be taken for the
//! page's own. So a fill's statements are used only on evidence: its own, or that of the fills before it.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use foldhash::HashMap;

use super::report::Fallback;

/// So many decisive fills in a row must have used the tap, all within [`LATELY`], before they vouch for another.
const QUORUM: usize = 20;
const LATELY: Duration = Duration::from_secs(600);
/// The most decisive fills that it takes to end a suspicion. The first takes [`QUORUM`], each later four times more.
const LONGEST_SUSPICION: usize = QUORUM << 8;
/// The most pages whose last evidence is remembered. Beyond that, the record starts afresh.
const MAX_PAGES: usize = 50_000;

/// What one fill shows of whether its own reads came through the tap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    /// They did, and it would have shown if they had not: the fill was alone at the origin, or its row was asked for.
    Tapped,
    /// A read that its route makes is missing. It bypassed the tap, or else this one page needs no database.
    Missing,
    /// Other requests could have made all the statements that were seen.
    None,
}

/// The record of decisive fills, which are those with any [`Evidence`]. It knows a page by a hash of its URL.
#[derive(Default)]
pub struct BypassGuard {
    /// What each page's last decisive fill showed.
    pages: HashMap<u64, Evidence>,
    /// When the latest fills that used the tap ended, with no sign of a bypass after any of them.
    tapped: VecDeque<Instant>,
    /// How many more fills must use the tap before the last bypass is held to be over.
    suspicion: usize,
    /// What `suspicion` was last set to.
    last_suspicion: usize,
    /// Whether any page has been given its watches without a trace id, since the last bypass.
    has_relied: bool,
}

impl BypassGuard {
    /// Notes a fill's evidence. Returns whether it puts the watches of stored pages in question.
    pub fn note(&mut self, page: u64, evidence: Evidence, now: Instant) -> bool {
        if evidence == Evidence::None {
            return false;
        }
        if self.pages.len() >= MAX_PAGES {
            self.pages.clear();
        }
        match (self.pages.insert(page, evidence), evidence) {
            (_, Evidence::Tapped) => {
                self.suspicion = self.suspicion.saturating_sub(1);
                self.tapped.push_back(now);
                self.tapped.drain(..self.tapped.len().saturating_sub(QUORUM));
            }
            // The page does need the database, so this is a bypass.
            (Some(Evidence::Tapped), _) => return self.suspect(),
            (Some(_), _) => {}
            (None, _) => self.tapped.clear(),
        }
        false
    }

    fn suspect(&mut self) -> bool {
        if self.suspicion == 0 {
            self.last_suspicion = (self.last_suspicion * 4).clamp(QUORUM, LONGEST_SUSPICION);
        }
        self.suspicion = self.last_suspicion;
        self.tapped.clear();
        std::mem::take(&mut self.has_relied)
    }

    /// Whether a fill may watch the statements that it was given, although none carries its trace id.
    pub fn admit(&mut self, page: u64, evidence: Evidence, now: Instant) -> Result<(), Fallback> {
        let is_vouched_for = self.tapped.len() == QUORUM
            && now - self.tapped[0] < LATELY
            && self.pages.get(&page) != Some(&Evidence::Missing);
        match evidence {
            Evidence::Missing => return Err(Fallback::NoReads),
            _ if self.suspicion > 0 => return Err(Fallback::Bypassed),
            Evidence::None if !is_vouched_for => return Err(Fallback::Unproven),
            Evidence::None | Evidence::Tapped => self.has_relied = true,
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: u64 = 1;
    const OTHER_PAGE: u64 = 2;

    fn note_tapped(guard: &mut BypassGuard, fills: usize, now: Instant) {
        (0..fills).for_each(|_| assert!(!guard.note(PAGE, Evidence::Tapped, now)));
    }

    #[test]
    fn only_enough_recent_fills_vouch_for_one_with_no_evidence() {
        let (mut guard, now) = (BypassGuard::default(), Instant::now());
        note_tapped(&mut guard, QUORUM - 1, now);
        assert_eq!(guard.admit(PAGE, Evidence::None, now), Err(Fallback::Unproven));
        note_tapped(&mut guard, 1, now);
        assert_eq!(guard.admit(PAGE, Evidence::None, now), Ok(()));
        assert_eq!(guard.admit(PAGE, Evidence::None, now + LATELY), Err(Fallback::Unproven));
    }

    #[test]
    fn a_page_that_never_reads_stops_the_vouching_once_and_is_never_vouched_for() {
        let (mut guard, now) = (BypassGuard::default(), Instant::now());
        for is_vouching in [false, true] {
            note_tapped(&mut guard, QUORUM, now);
            assert!(!guard.note(OTHER_PAGE, Evidence::Missing, now));
            assert_eq!(guard.admit(PAGE, Evidence::None, now).is_ok(), is_vouching);
            assert_eq!(guard.admit(OTHER_PAGE, Evidence::None, now), Err(Fallback::Unproven));
        }
    }

    #[test]
    fn a_bypass_that_comes_back_is_suspected_for_longer() {
        let (mut guard, now) = (BypassGuard::default(), Instant::now());
        note_tapped(&mut guard, 1, now);
        assert!(!guard.note(PAGE, Evidence::Missing, now), "no page has relied on the tap yet");
        for fills in [QUORUM, 4 * QUORUM] {
            note_tapped(&mut guard, fills - 1, now);
            assert_eq!(guard.admit(PAGE, Evidence::Tapped, now), Err(Fallback::Bypassed));
            note_tapped(&mut guard, 1, now);
            assert_eq!(guard.admit(PAGE, Evidence::Tapped, now), Ok(()));
            assert!(guard.note(PAGE, Evidence::Missing, now));
        }
    }
}
