//! The trial of a request's extras. The visitor gets the origin's answer to the request as it was sent, and that
//! answer is then compared with the shared page.

use std::{sync::Arc, time::Instant};

use http::{Response, StatusCode};
use rand::seq::IndexedRandom;

use super::{Answer, Handler, Request, select::reason_for};
use crate::{
    audits::{Audits, Verdict},
    fill::{Filled, Filler, Order, digest, is_failure, render, render_again, sets_only_strangers_cookies, with_extras},
    freshness::Freshness,
    message::body::whole,
    origin,
    reason::Reason,
    setup::Setup,
    site::{Extra, Part},
    store::{Key, Page, Store},
};

pub async fn trial(
    handler: &Handler,
    setup: &Arc<Setup>,
    request: &Request,
    extras: Vec<Extra>,
) -> Result<Answer, origin::Error> {
    tracing::debug!(extras = extras.len(), "trial");
    let (reason, changes_before) = (reason_for(&extras[0]), handler.freshness.changes());
    let as_sent = Key { target: request.sent_target().to_owned(), ..Key::default() };
    let (head, body) =
        render(setup, request.route_id(), &as_sent, &request.whole_page_headers(&setup.site)).await?.into_parts();
    let bytes = body.read(setup.fills.max_page_size).await?;
    if let (Ok(bytes), Some(route), false) = (&bytes, request.route_id(), is_failure(head.status)) {
        let is_plain = head.status == StatusCode::OK && sets_only_strangers_cookies(&setup.site, route, &head.headers);
        let judge = Judge {
            setup: setup.clone(),
            store: handler.store.clone(),
            freshness: handler.freshness.clone(),
            audits: handler.audits.clone(),
            filler: handler.filler.clone(),
            extras,
            answer: is_plain.then(|| digest(setup, Some(route), head.status, &head.headers, bytes)),
            changes_before,
        };
        setup.site.note_vary(route, &head.headers);
        tokio::spawn(judge.run(request.order(&setup.site, None), request.deadline(setup)));
    }
    Ok(Answer::new(Response::from_parts(head, bytes.map_or_else(|stream| stream, whole)), reason))
}

/// The part of a trial that its visitor does not wait for.
struct Judge {
    setup: Arc<Setup>,
    store: Arc<Store>,
    freshness: Arc<Freshness>,
    audits: Arc<Audits>,
    filler: Arc<Filler>,
    extras: Vec<Extra>,
    /// The digest of the visitor's answer. `None` if it could not have been the shared page.
    answer: Option<[u8; 16]>,
    /// How many changes the binlog had delivered when the request came.
    changes_before: u64,
}

impl Judge {
    async fn run(self, order: Order, deadline: Instant) -> Option<()> {
        let headers = order.headers.clone();
        let page = self.shared_page(order, deadline).await.filter(|page| page.status == StatusCode::OK)?;
        let count = |extra: &Extra, differed| self.setup.site.trials.count(page.route, extra, differed);
        if self.answer == Some(page.digest) {
            // A parameter may make the application write and still show the same page, and a hit would lose that write.
            let has_parameter = self.extras.iter().any(|extra| extra.part == Part::Parameter);
            let wrote_nothing =
                has_parameter && self.freshness.catch_up().await && self.freshness.changes() == self.changes_before;
            self.extras
                .iter()
                .filter(|extra| extra.part != Part::Parameter || wrote_nothing)
                .for_each(|extra| count(extra, false));
            return Some(());
        }
        // The difference may be another extra's doing, or the visitor's address's. So one extra is tried alone. A
        // parameter is not sent again, since it may be an action.
        let replayable: Vec<_> = self.extras.iter().filter(|extra| extra.part != Part::Parameter).collect();
        let suspect = replayable.choose(&mut rand::rng()).copied();
        let Some(suspect) = suspect else {
            let is_lasting = matches!(self.audits.judge_difference(&page).await, Verdict::Stale);
            return is_lasting.then(|| self.extras.iter().for_each(|extra| count(extra, true)));
        };
        let _turn = self.filler.turn(deadline).await.ok()?;
        let (key, headers) = with_extras(&page.key, &headers, std::slice::from_ref(suspect));
        let alone = render_again(&self.setup, Some(page.route), &key, &headers).await?;
        if alone.is_like(&page) {
            count(suspect, false);
        } else if let Verdict::Stale = self.audits.judge_difference(&page).await {
            count(suspect, true);
        }
        Some(())
    }

    /// The stored page, which is filled now if need be: where every visitor has an extra, nobody else would.
    async fn shared_page(&self, order: Order, deadline: Instant) -> Option<Arc<Page>> {
        let stored = || {
            self.store
                .get(&order.key, &order.headers)
                .filter(|page| page.generation == self.setup.generation && page.is_fresh(Instant::now()))
        };
        if stored().is_some() || self.filler.last_refusal(&order.key).is_some() {
            return stored();
        }
        match self.filler.lock(&order.key) {
            Err(leader) => {
                leader.finished().await;
                stored()
            }
            Ok(permit) => match self.filler.fill(&self.setup, order, Some(permit), deadline).await.ok()? {
                Filled::Page { page, reason: Reason::Stored, .. } => Some(page),
                _ => None,
            },
        }
    }
}
