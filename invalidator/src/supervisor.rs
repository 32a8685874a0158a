//! The invalidator's one background task: it runs the stream, and opens it again after every error or panic.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use backon::{BackoffBuilder, ExponentialBuilder};
use futures_util::FutureExt;
use tokio::sync::oneshot;

use crate::context::Context;
use crate::error::Error;
use crate::stream::{self, Checkpoint};

/// The pauses between attempts. With the jitter, which adds up to as much again, they rise from 50 ms to 2 s.
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(25))
    .with_max_delay(Duration::from_secs(1))
    .with_jitter()
    .without_max_times();

/// Runs until it is aborted. Only a failure before the invalidator has started ends it, and goes to `failed`.
pub async fn run(context: Arc<Context>, failed: oneshot::Sender<Error>) {
    let (mut checkpoint, mut pauses, mut pause) = (None, BACKOFF.build(), Duration::ZERO);
    loop {
        let began = Instant::now();
        // The driver panics on some malformed events, and the sink is not ours.
        let error = match AssertUnwindSafe(stream::tail(&context, &mut checkpoint)).catch_unwind().await {
            Ok(Err(error)) => error,
            Err(panic) => {
                log_panic(&*panic);
                Error::PositionLost("an event could not be handled".into())
            }
        };
        let lost_bookmark =
            |checkpoint: &mut Checkpoint| checkpoint.is_from_bookmark() && matches!(error, Error::PositionLost(_));
        if !context.progress.has_started() {
            if checkpoint.take_if(lost_bookmark).is_some() {
                continue;
            }
            let _ = failed.send(error);
            return;
        }
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| context.progress.lost())) {
            log_panic(&*panic);
        }
        if matches!(error, Error::PositionLost(_)) {
            checkpoint = None;
        }
        let was_healthy = context.progress.caught_up().is_some_and(|at| at > began + pause);
        if was_healthy {
            pauses = BACKOFF.build();
        }
        pause = pauses.next().expect("the pauses have no end");
        tracing::warn!(%error, retry_in = ?pause, "the binlog stream is lost; mapped pages go to the origin");
        tokio::time::sleep(pause).await;
    }
}

fn log_panic(panic: &(dyn Any + Send)) {
    let message = panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref().copied());
    tracing::error!(panic = message, "the binlog stream's task panicked; it starts again");
}
