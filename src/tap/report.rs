//! What the tap tells the operator: its counters, and the reasons for which a fill gets its route's watches.

use std::collections::BTreeMap;

use mapping::Widening;

use super::event::Unreadable;

/// Why a fill got the mapping's watches in place of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fallback {
    /// The relay could not read a connection that the fill may have used.
    Unreadable(Unreadable),
    /// A statement may read tables that its analysis does not name.
    Opaque(Widening),
    /// More passed during the fill than is kept.
    Overflow,
    /// The separate tap was not attached from the fill's start to its end.
    Detached,
    /// The fill's reads did not come through the tap.
    NoReads,
    /// The reads that came through the tap may all have been other requests'.
    Unproven,
    /// Some application server has lately bypassed the tap.
    Bypassed,
    /// A transaction that overlapped the fill read outdated rows, which the route does not depend on.
    OldSnapshot,
}

impl Fallback {
    /// Its name in the status, the metrics and the log.
    pub fn label(self) -> &'static str {
        match self {
            Self::Unreadable(Unreadable::Tls) => "tap-tls",
            Self::Unreadable(Unreadable::Compression) => "tap-compression",
            Self::Unreadable(Unreadable::Protocol) => "tap-protocol",
            Self::Unreadable(Unreadable::LongStatement) => "tap-long-statement",
            Self::Unreadable(Unreadable::Session) => "tap-session",
            Self::Opaque(why) => why.label(),
            Self::Overflow => "tap-overflow",
            Self::Detached => "tap-detached",
            Self::NoReads => "tap-no-reads",
            Self::Unproven => "tap-unproven",
            Self::Bypassed => "tap-bypassed",
            Self::OldSnapshot => "tap-old-snapshot",
        }
    }

    /// What to warn the operator of; `None` for what is normal.
    fn warning(self) -> Option<&'static str> {
        match self {
            Self::Unproven | Self::OldSnapshot => None,
            Self::NoReads | Self::Bypassed => Some(
                "a page was rendered with no read through the tap; point every application server's database port at it",
            ),
            Self::Detached => Some("the tap is not attached, so pages watch all that their routes do"),
            _ => Some("the tap could not follow a read, so the page watches all that its route does; see docs/tap.md"),
        }
    }
}

/// The tap's part of the admin port's `/status`.
#[derive(Clone, Default, serde::Serialize)]
pub struct Report {
    /// Whether statements are reaching this cache. Only a separate tap can be away.
    pub attached: bool,
    /// Fills that the tap recorded.
    pub fills: u64,
    /// Fills that got the mapping's watches, by reason.
    pub fallbacks: BTreeMap<&'static str, u64>,
    /// What all those fills' watches and checks counted for against the store's size.
    pub(super) watch_bytes: u64,
    pub(super) checks: u64,
    pub(super) checks_failed: u64,
    /// The failed checks, by cause.
    check_failures: BTreeMap<String, u64>,
    pub(super) checks_over_budget: u64,
    /// Pages that a change matched, and that stayed because their queries' results had not changed.
    pub pages_kept: u64,
    /// Pages that a change matched, and that a check could not save.
    pub pages_not_kept: u64,
}

impl Report {
    /// Counts a fallback, and warns of the 1st, 2nd, 4th and so on of its kind.
    pub(super) fn fall_back(&mut self, why: Fallback) {
        let fills = self.fallbacks.entry(why.label()).or_default();
        *fills += 1;
        if let Some(warning) = why.warning().filter(|_| fills.is_power_of_two()) {
            tracing::warn!(reason = why.label(), fills, "{warning}");
        }
    }

    /// Counts a failed check, and warns of the 1st, 2nd, 4th and so on with its cause.
    pub(super) fn fail_check(&mut self, cause: String, cure: &str) {
        self.checks_failed += 1;
        let checks = self.check_failures.entry(cause.clone()).or_default();
        *checks += 1;
        if checks.is_power_of_two() {
            tracing::warn!(checks, "a check failed ({cause}), so its pages were dropped; {cure}");
        }
    }
}
