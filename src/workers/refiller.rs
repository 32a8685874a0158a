//! Renders the pages that a write, a purge or a restart has left missing, as fast as the origin has room for.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream::FuturesUnordered};

use super::prefetcher::{Handle, fill_unasked};
use crate::{fill::Filler, prefetching::pace::Pace, reason::Reason, setup::CurrentSetup, store::Store};

/// How often the origin's load is looked at while it has no room, and the missing pages while none is worth a render.
const WHILE_BUSY: Duration = Duration::from_millis(5);
const WHILE_IDLE: Duration = Duration::from_millis(50);

pub async fn run(prefetcher: Handle, setup: Arc<CurrentSetup>, store: Arc<Store>, filler: Arc<Filler>) {
    let (mut pace, mut running, mut rests_until) = (Pace::default(), FuturesUnordered::new(), Instant::now());
    loop {
        let (setup, began) = (setup.load_full(), Instant::now());
        let has_room = setup.origin.load().max(running.len()) < pace.window() && began >= rests_until;
        if let Some((key, interest)) =
            (has_room && filler.can_store()).then(|| prefetcher.next_missing(&store)).flatten()
        {
            let (store, filler) = (&store, &filler);
            running.push(async move {
                (fill_unasked(filler, store, &setup, &key, began).await, key, interest.cost, began.elapsed())
            });
            continue;
        }
        tokio::select! {
            Some((reason, key, usual, took)) = running.next() => {
                let Some(reason) = reason else { continue };
                prefetcher.refilled(&key, reason);
                let rest = pace.learn((reason != Reason::OriginFailed).then_some(took), usual);
                rests_until = rests_until.max(Instant::now() + rest);
            }
            () = tokio::time::sleep(if has_room { WHILE_IDLE } else { WHILE_BUSY }) => {}
        }
    }
}
