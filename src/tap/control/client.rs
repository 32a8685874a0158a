//! A cache's end of the control channel.
//!
//! A fill's record is whole only if one attachment lasted from its beginning to its end. Each attachment has an event
//! log of its own, so that the connections of a restarted tap are never mixed up with those of the last.

use std::{
    collections::VecDeque,
    convert::Infallible,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use foldhash::HashSet;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    net::{
        UnixStream,
        unix::{ReadHalf, WriteHalf},
    },
    sync::{Notify, mpsc, oneshot},
    time::timeout,
};

use super::{GREETING, Notice, Parted, Request, require_same_user};
use crate::{
    statement::Session,
    tap::{
        event::{Kind, Observed, Subscriber},
        log::EventLog,
    },
};

/// The longest that a cache waits for the tap. It then detaches, so that later fills do not wait at all.
const PATIENCE: Duration = Duration::from_secs(1);
/// The pause between attempts to attach.
const RETRY: Duration = Duration::from_millis(100);
/// The most sessions that statements are made to share.
const MAX_SESSIONS: usize = 256;

/// A request, and where to say that it has been answered.
type Call = (Request, oneshot::Sender<()>);

/// Keeps a cache attached to the tap at one path.
pub struct Client {
    path: PathBuf,
    current: Mutex<Option<Arc<Attachment>>>,
}

/// One connection to a tap.
pub struct Attachment {
    /// The events that have come over it.
    pub log: Arc<EventLog>,
    /// The tap's epoch by this process's clock, or a moment before it.
    pub epoch: Instant,
    calls: mpsc::UnboundedSender<Call>,
    /// The longest that a call waits.
    patience: Duration,
    timed_out: Notify,
}

/// A fill for which the tap is sending events. Dropping it tells the tap that the fill has ended.
pub struct Fill(Option<Arc<Attachment>>);

/// What the task that serves an attachment holds.
pub struct Channel {
    pub(super) stream: UnixStream,
    pub attachment: Arc<Attachment>,
    calls: mpsc::UnboundedReceiver<Call>,
}

impl Client {
    /// Makes a first attempt to attach. The future carries the events and attaches again; it never returns.
    pub async fn start(path: PathBuf) -> (Arc<Self>, impl Future<Output = ()>) {
        let client = Arc::new(Self { path, current: Mutex::default() });
        let first = client.attach().await;
        (client.clone(), client.run(first))
    }

    /// The attachment, unless the tap is away.
    pub fn attachment(&self) -> Option<Arc<Attachment>> {
        self.current.lock().clone()
    }

    async fn run(self: Arc<Self>, mut attempt: Result<Channel, Parted>) {
        let (path, mut last_warning) = (self.path.display(), String::new());
        loop {
            let Err(why) = match attempt {
                Ok(mut channel) => {
                    tracing::info!("attached to the tap on {path}");
                    last_warning.clear();
                    channel.carry(&*channel.attachment.log.clone()).await
                }
                Err(why) => Err(why),
            };
            *self.current.lock() = None;
            let warning = format!("no tap on {path} ({why}), so pages watch all that their routes do until it is back");
            if warning != last_warning {
                tracing::warn!("{warning}");
                last_warning = warning;
            }
            tokio::time::sleep(RETRY).await;
            attempt = self.attach().await;
        }
    }

    async fn attach(&self) -> Result<Channel, Parted> {
        let before = Instant::now();
        let mut stream = UnixStream::connect(&self.path).await?;
        require_same_user(&stream)?;
        let uptime = timeout(PATIENCE, read_greeting(&mut stream)).await.map_err(|_| Parted::TooSlow)??;
        let channel = Channel::new(stream, before.checked_sub(uptime).ok_or(Parted::OtherProtocol)?, PATIENCE);
        *self.current.lock() = Some(channel.attachment.clone());
        Ok(channel)
    }
}

/// How long the tap has been running, or a little more.
pub(super) async fn read_greeting(stream: &mut UnixStream) -> Result<Duration, Parted> {
    let mut greeting = [0; GREETING.len()];
    stream.read_exact(&mut greeting).await?;
    if greeting != *GREETING {
        return Err(Parted::OtherProtocol);
    }
    Ok(Duration::from_micros(stream.read_u64().await?.saturating_add(1)))
}

impl Attachment {
    /// Returns once the tap is sending events; `None` if it is gone.
    pub async fn begin(self: &Arc<Self>) -> Option<Fill> {
        let (answer, fill) = (self.call(Request::Begin), Fill(Some(self.clone())));
        self.wait(answer).await.then_some(fill)
    }

    fn call(&self, request: Request) -> oneshot::Receiver<()> {
        let (answered, answer) = oneshot::channel();
        // If the attachment has ended, the receiver says so.
        let _ = self.calls.send((request, answered));
        answer
    }

    async fn wait(&self, answer: oneshot::Receiver<()>) -> bool {
        timeout(self.patience, answer)
            .await
            .inspect_err(|_| self.timed_out.notify_one())
            .is_ok_and(|answer| answer.is_ok())
    }
}

impl Fill {
    /// Returns once every event up to now is in the log, or `false` if some may be missing.
    pub async fn end(mut self) -> bool {
        let Some(attachment) = self.0.take() else { return false };
        attachment.wait(attachment.call(Request::End)).await
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        self.0.take().map(|attachment| attachment.call(Request::End));
    }
}

impl Channel {
    pub(super) fn new(stream: UnixStream, epoch: Instant, patience: Duration) -> Self {
        let (sender, calls) = mpsc::unbounded_channel();
        let attachment = Attachment { log: Arc::default(), epoch, calls: sender, patience, timed_out: Notify::new() };
        Self { stream, attachment: attachment.into(), calls }
    }

    /// The attachment's calls fail from now on.
    pub(super) fn into_stream(self) -> UnixStream {
        self.stream
    }

    /// Sends the attachment's calls, and gives the tap's events to a subscriber.
    pub(super) async fn carry(&mut self, events: &dyn Subscriber) -> Result<Infallible, Parted> {
        let ((notices, requests), unanswered) = (self.stream.split(), Mutex::default());
        tokio::select! {
            parted = send(&mut self.calls, requests, &unanswered) => parted,
            parted = receive(notices, events, &unanswered) => parted,
            () = self.attachment.timed_out.notified() => Err(Parted::TooSlow),
        }
    }
}

type Unanswered = Mutex<VecDeque<oneshot::Sender<()>>>;

async fn send(
    calls: &mut mpsc::UnboundedReceiver<Call>,
    mut to: WriteHalf<'_>,
    unanswered: &Unanswered,
) -> Result<Infallible, Parted> {
    loop {
        let (request, answered) = calls.recv().await.expect("the channel holds the attachment, and that the sender");
        unanswered.lock().push_back(answered);
        to.write_u8(request as u8).await?;
    }
}

async fn receive(from: ReadHalf<'_>, to: &dyn Subscriber, unanswered: &Unanswered) -> Result<Infallible, Parted> {
    let (mut from, mut frame, mut sessions) =
        (BufReader::with_capacity(64 << 10, from), Vec::new(), HashSet::default());
    loop {
        match Notice::read(&mut from, &mut frame).await? {
            Notice::Done => _ = unanswered.lock().pop_front().ok_or(Parted::OtherProtocol)?.send(()),
            Notice::Event(mut event) => {
                if let Kind::Sent { observed, .. } = &mut event.kind {
                    share_session(observed, &mut sessions);
                }
                to.publish(event);
            }
        }
    }
}

/// Each statement arrives with a copy of its session, and stored pages would keep them all.
fn share_session(observed: &mut Arc<Observed>, sessions: &mut HashSet<Arc<Session>>) {
    let Some(statement) = Arc::get_mut(observed).and_then(|observed| Arc::get_mut(&mut observed.statement)) else {
        return;
    };
    let session = &mut statement.query.session;
    if let Some(known) = sessions.get(session) {
        *session = known.clone();
    } else {
        if sessions.len() == MAX_SESSIONS {
            sessions.clear();
        }
        sessions.insert(session.clone());
    }
}
