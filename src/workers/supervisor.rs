//! Notices a background task that has ended. None is meant to, and a cache that lacks one may serve stale pages.

use anyhow::anyhow;
use futures_util::future::BoxFuture;
use tokio::{sync::mpsc, task::JoinSet};

/// Holds `tasks`, and those that come from `more`. When the first of them panics or returns, it calls `stop_serving`,
/// ends the others, and says what happened.
pub async fn run(
    mut tasks: JoinSet<()>,
    mut more: mpsc::UnboundedReceiver<BoxFuture<'static, ()>>,
    stop_serving: impl FnOnce(),
) -> anyhow::Error {
    let ended = loop {
        tokio::select! {
            Some(task) = more.recv() => drop(tasks.spawn(task)),
            Some(ended) = tasks.join_next() => break ended,
        }
    };
    stop_serving();
    let how = ended.map_or_else(|panic| format!("failed ({panic})"), |()| "ended".into());
    tracing::error!("a background task {how}, so the server stops");
    anyhow!("a background task {how}; start rowfresh again, and report this as a bug")
}

#[tokio::test]
async fn a_task_that_panics_or_returns_stops_the_server() {
    let deaths: [(BoxFuture<()>, _); 2] =
        [(Box::pin(async { panic!("broken") }), "broken"), (Box::pin(async {}), "ended")];
    for (task, told) in deaths {
        let (mut tasks, (spawner, more), mut stopped) = (JoinSet::new(), mpsc::unbounded_channel(), false);
        tasks.spawn(std::future::pending());
        spawner.send(task).unwrap();
        let error = run(tasks, more, || stopped = true).await.to_string();
        assert!(stopped && error.contains(told), "{error}");
    }
}
