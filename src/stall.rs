//! A time limit on silence, for work that may take as long as it likes while it moves.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{
        Arc,
        atomic::{
            AtomicBool,
            Ordering::{AcqRel, Acquire, Release},
        },
    },
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};

use parking_lot::Mutex;

/// Progress is looked at this often within the limit, so work is given up within a quarter more than the limit.
const LOOKS: u32 = 4;

/// Gives up once `progress` has had the same value for `limit`. `None` is a wait that something else limits.
pub async fn unless_stalled<T>(
    work: impl Future<Output = T>,
    limit: Duration,
    progress: impl Fn() -> Option<u64>,
) -> Option<T> {
    let stalled = async move {
        let (mut last, mut quiet) = (progress(), 0);
        while quiet < LOOKS {
            tokio::time::sleep(limit / LOOKS).await;
            let now = progress();
            quiet = if now.is_some() && now == last { quiet + 1 } else { 0 };
            last = now;
        }
    };
    tokio::select! {
        biased;
        done = work => Some(done),
        () = seldom(stalled) => None,
    }
}

/// Waits for something rare beside a busy future, at next to no cost each time that the other is woken.
pub async fn seldom<T>(rare: impl Future<Output = T>) -> T {
    let alarm = Arc::new(Alarm { has_rung: AtomicBool::new(true), task: Mutex::new(Waker::noop().clone()) });
    let (waker, mut rare) = (Waker::from(alarm.clone()), pin!(rare));
    let mut registered = Waker::noop().clone();
    let poll = |context: &mut Context| {
        if !alarm.has_rung.load(Acquire) && registered.will_wake(context.waker()) {
            return Poll::Pending;
        }
        registered.clone_from(context.waker());
        alarm.task.lock().clone_from(context.waker());
        alarm.has_rung.swap(false, AcqRel);
        rare.as_mut().poll(&mut Context::from_waker(&waker))
    };
    poll_fn(poll).await
}

struct Alarm {
    has_rung: AtomicBool,
    task: Mutex<Waker>,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.has_rung.store(true, Release);
        self.task.lock().wake_by_ref();
    }
}
