//! The path of a request. Each state has a file and a function of its name:
//!
//! ```text
//! classify ──► look up ──► hit ──► deliver          the page is stored
//!                │ ▲
//!                ├─┴─ wait                          another request is filling the key
//!                ├──► fill ──► deliver              a miss
//!                ├──► late ──► deliver              a miss, while nothing can be stored
//!                ├──► trial ──► deliver             it has a cookie, header or parameter that no list names
//!                ├──► exchange ──► deliver          it brings back a shared form
//!                ├──► pass ──► deliver              the store has no part in it
//!                └──► shadow ──► deliver            a hit, but shadow mode is on
//! ```

mod answer;
mod blank;
mod classify;
mod cookies;
mod deliver;
mod exchange;
mod fill;
mod hit;
mod look_up;
mod observers;
mod pass;
mod purge;
mod record;
mod respond;
mod select;
mod settle;
mod shadow;
mod tokens;
mod trial;
mod wait;

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use futures_util::future::BoxFuture;
use http::{Response, request::Parts};
use tracing::{Instrument, Span};

use self::{answer::Answer, classify::Request, hit::Hit};
pub use self::{
    classify::Received,
    hit::Verbatim,
    observers::{Observers, Sample, Sampler, Seen},
};
use crate::{
    audits::Audits,
    counters::Obstacles,
    fill::{Filler, Leader, Order, WritePermit},
    freshness::Freshness,
    front::Front,
    message::{body::Body, forwarded::Peer},
    origin,
    reason::Reason,
    setup::{CurrentSetup, Setup},
    site::Extra,
    store::{Mirror, Page, Store},
};

/// Answers requests.
pub struct Handler {
    setup: Arc<CurrentSetup>,
    store: Arc<Store>,
    freshness: Arc<Freshness>,
    audits: Arc<Audits>,
    filler: Arc<Filler>,
    front: Option<Arc<Front>>,
    observers: Observers,
    obstacles: Obstacles,
}

/// A response, or the promise of one.
pub enum Handled {
    Verbatim(Verbatim),
    /// Any other hit is answered at once too, with no future to allocate. Its body may be sent from the mirror.
    Now(Response<Body>, Option<Arc<Mirror>>),
    Later(BoxFuture<'static, Response<Body>>),
}

/// The state that a request goes to next, with what that state needs.
enum Step {
    Hit(Hit),
    /// The request has already waited for `waits` other fills of its key.
    Wait {
        leader: Leader,
        waits: usize,
    },
    /// Without a permit, others do not wait for this fill.
    Fill {
        order: Box<Order>,
        permit: Option<WritePermit>,
    },
    /// The binlog stream is lost or late, so the page is rendered and not stored.
    Late(Box<Order>),
    /// The request has these extras, which may or may not matter.
    Trial(Vec<Extra>),
    /// The request may bring back a stand-in.
    Exchange,
    Pass(Reason),
    /// The same, in place of a mapped fill, and so under the same bound.
    PassInTurn(Reason),
    /// The page would have been a hit.
    Shadow(Arc<Page>),
    Deliver(Answer),
}

impl Handler {
    pub fn new(
        setup: Arc<CurrentSetup>,
        store: Arc<Store>,
        freshness: Arc<Freshness>,
        audits: Arc<Audits>,
        filler: Arc<Filler>,
        front: Option<Arc<Front>>,
        observers: Observers,
    ) -> Self {
        Self { setup, store, freshness, audits, filler, front, observers, obstacles: Obstacles::default() }
    }

    /// What has cost the most hits.
    pub fn obstacles(&self) -> &Obstacles {
        &self.obstacles
    }

    pub fn handle(self: &Arc<Self>, head: Parts, body: Received, peer: Peer) -> Handled {
        static COUNT: AtomicU64 = AtomicU64::new(1);
        let span = tracing::debug_span!("request", number = COUNT.fetch_add(1, Relaxed));
        let (_entered, setup) = (span.enter(), self.setup.load());
        let mut request = classify::classify(head, body, peer, &setup);
        let mut answer = match look_up::look_up(self, &setup, &mut request) {
            Step::Hit(hit) if hit.is_verbatim(self, &request) => {
                return Handled::Verbatim(hit.verbatim(self, &setup, &mut request));
            }
            Step::Hit(hit) => hit.answer(self, &request),
            Step::Deliver(answer) => answer,
            step => return self.clone().later(arc_swap::Guard::into_inner(setup), request, step, span.clone()),
        };
        let mirror = answer.mirror.take();
        Handled::Now(deliver::deliver(self, &setup, &mut request, answer), mirror)
    }

    /// Not inlined, since its large future would spread every hit's work over more of the stack.
    #[inline(never)]
    fn later(self: Arc<Self>, setup: Arc<Setup>, mut request: Request, step: Step, span: Span) -> Handled {
        let response = async move {
            let outcome = self.advance(&setup, &mut request, step).await;
            let answer = deliver::instead_of_failure(&self, &setup, &request, outcome);
            deliver::deliver(&self, &setup, &mut request, answer)
        };
        Handled::Later(Box::pin(response.instrument(span)))
    }

    /// Takes a request from state to state until it has an answer.
    async fn advance(
        &self,
        setup: &Arc<Setup>,
        request: &mut Request,
        mut step: Step,
    ) -> Result<Answer, origin::Error> {
        loop {
            step = match step {
                Step::Hit(hit) => Step::Deliver(hit.answer(self, request)),
                Step::Wait { leader, waits } => wait::wait(self, setup, request, leader, waits).await?,
                Step::Fill { order, permit } => fill::fill(self, setup, request, *order, permit).await?,
                Step::Late(order) => fill::late(self, setup, request, *order).await?,
                Step::Trial(extras) => Step::Deliver(trial::trial(self, setup, request, extras).await?),
                Step::Exchange => Step::Deliver(exchange::exchange(self, setup, request).await?),
                Step::PassInTurn(reason) => {
                    let _turn = self.filler.turn(request.deadline(setup)).await?;
                    Step::Deliver(pass::pass(self, setup, request, reason).await?)
                }
                Step::Pass(reason) => Step::Deliver(pass::pass(self, setup, request, reason).await?),
                Step::Shadow(page) => Step::Deliver(shadow::shadow(self, setup, request, page).await?),
                Step::Deliver(answer) => return Ok(answer),
            }
        }
    }
}
