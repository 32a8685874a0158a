//! Runs the health checks of the origin's servers.

use std::sync::Arc;

use crate::setup::CurrentSetup;

/// Checks every server, rests for the interval, and so on. After a reload, the new servers are checked.
pub async fn run(setup: Arc<CurrentSetup>) {
    loop {
        let interval = setup.load().origin.health_interval();
        tokio::time::sleep(interval).await;
        setup.load_full().origin.check().await;
    }
}
