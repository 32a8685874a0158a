//! Keeps the process within its stated memory. The store counts its pages' bytes, but not the holes that evicted
//! pages leave, and those of small pages take no large one. A block of memory comes free only once nearly all its
//! pages have gone, so evicting a few more would not help. Near the limit, every page that was never hit goes.

use std::{sync::Arc, time::Duration};

use crate::store::Store;

const INTERVAL: Duration = Duration::from_millis(100);
const MIB: u64 = 1 << 20;
/// What the process may take besides 1.25 × the store's size: buffers, tables, and what has just been freed.
const BASE: u64 = 112 * MIB;
const BASE_FOR_EACH_CORE: u64 = 8 * MIB;
/// The store gives way this far below the limit, since memory goes on growing between two looks.
const MARGIN: u64 = 32 * MIB;

struct Alarm {
    target: u64,
    threshold: u64,
}

impl Alarm {
    fn new(size: u64, cores: u64) -> Self {
        let target = size.saturating_add(size / 4 + BASE + cores * BASE_FOR_EACH_CORE) - MARGIN;
        Self { target, threshold: target }
    }

    /// While memory stays high, only further growth rings again: the cause may lie outside the store.
    fn rings(&mut self, resident: u64) -> bool {
        let rings = resident > self.threshold;
        if rings {
            self.threshold = resident + MARGIN / 4;
        } else if resident <= self.target {
            self.threshold = self.target;
        }
        rings
    }
}

/// Does nothing on a system that does not report memory as Linux does.
pub async fn watch(store: Arc<Store>, size: u64) {
    let mut alarm = Alarm::new(size, std::thread::available_parallelism().map_or(1, usize::from) as u64);
    while let Some(resident) = resident() {
        if alarm.rings(resident) {
            let store = store.clone();
            let evicted = tokio::task::spawn_blocking(move || store.evict_unused()).await.unwrap_or_default();
            tracing::warn!(evicted, "memory has grown to {} MiB, so the pages that were never hit go", resident / MIB);
        }
        tokio::time::sleep(INTERVAL).await;
    }
    std::future::pending().await
}

fn resident() -> Option<u64> {
    let pages: u64 = std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size() as u64)
}

#[test]
fn the_alarm_rings_near_the_limit_and_then_only_on_growth_or_after_a_fall() {
    // The target is 1.25 × 1000 + 112 + 2 × 8 - 32 = 1346.
    let mut alarm = Alarm::new(1000 * MIB, 2);
    let rung = [1346, 1347, 1355, 1356, 1350, 900, 1347].map(|resident| alarm.rings(resident * MIB));
    assert_eq!(rung, [false, true, false, true, false, false, true]);
}
