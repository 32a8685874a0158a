//! Takes expired pages out of the store, where they would keep their room and have their watches matched.

use std::{sync::Arc, time::Duration};

use crate::store::Store;

/// The least rest between two sweeps. A large store rests for longer, so that sweeping takes a hundredth of the time.
const INTERVAL: Duration = Duration::from_secs(1);

pub async fn run(store: Arc<Store>) {
    let mut rest = INTERVAL;
    loop {
        tokio::time::sleep(rest).await;
        let (store, began) = (store.clone(), std::time::Instant::now());
        tokio::task::spawn_blocking(move || store.reap()).await.expect("a sweep does not panic");
        rest = INTERVAL.max(100 * began.elapsed());
    }
}
