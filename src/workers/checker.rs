//! Settles the store's pages in doubt, by the tap's checks.

use std::sync::Arc;

use futures_util::{StreamExt, stream};

use crate::{
    store::Store,
    tap::{PARALLEL_CHECKS, Tap},
};

/// Keeps each page whose matched queries give what they gave before, and drops the others. It never returns.
/// A cache in front goes on serving a page in doubt, so behind one no check waits for a later second's budget.
pub async fn run(tap: Arc<Tap>, store: Arc<Store>, has_front: bool) {
    loop {
        let (doubts, round, store) = (store.doubts().await, &tap.checks(!has_front), &store);
        let settling = stream::iter(doubts).for_each_concurrent(PARALLEL_CHECKS, |doubt| async move {
            let keep = store.holds(&doubt.page) && round.unchanged(&doubt.checks, doubt.page.cost).await;
            store.settle(&doubt, keep);
        });
        settling.await;
    }
}
