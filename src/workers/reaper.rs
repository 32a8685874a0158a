//! Frees the pages that will not be served again, off the threads that serve.

use std::{sync::Arc, time::Duration};

use crate::store::Store;

/// The least rest between two sweeps. A large store rests for longer, so that sweeping takes a hundredth of the time.
const INTERVAL: Duration = Duration::from_secs(1);

/// Frees the pages of wide drops.
pub async fn free_withdrawn(store: Arc<Store>) {
    loop {
        store.until_withdrawn().await;
        let store = store.clone();
        tokio::task::spawn_blocking(move || store.free_withdrawn()).await.expect("freeing does not panic");
    }
}

/// Removes expired pages, which would keep their room and have their watches matched.
pub async fn remove_expired(store: Arc<Store>) {
    let mut rest = INTERVAL;
    loop {
        tokio::time::sleep(rest).await;
        let (store, began) = (store.clone(), std::time::Instant::now());
        tokio::task::spawn_blocking(move || store.reap()).await.expect("a sweep does not panic");
        rest = INTERVAL.max(100 * began.elapsed());
    }
}
