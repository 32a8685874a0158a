//! A response that may be stored, as the origin gave it, or as it is once all that belonged to one stranger is gone.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use mapping::Strangers;

use super::{
    Filled, Filler, Order,
    render::{render, render_again},
    storable::{Terms, terms},
    throwaway,
    watches::Watching,
};
use crate::{
    message::{
        body::{response, streamed, whole},
        conditional::{freshened, validators},
        cookies::{self, Pair},
    },
    origin,
    reason::Reason,
    setup::Setup,
    site::Site,
    store::{Page, Ticket},
};

pub struct Draft {
    pub ticket: Ticket,
    pub born: Instant,
    pub cost: Duration,
    /// `None` outside the mapping, and for a page that is not to be kept.
    pub watching: Option<Watching>,
    /// The headers of the request.
    pub sent: HeaderMap,
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// The `Set-Cookie` lines that do not keep it from being stored. They have been taken out of `headers`.
    pub cookies: Vec<HeaderValue>,
    pub body: Bytes,
    pub terms: Terms,
    /// The expired page that the origin has confirmed with a 304, and whose body this is.
    pub confirmed: Option<Arc<Page>>,
}

/// A draft, or what came of the fill in its place.
pub type Drafted = Result<Draft, Filled>;

impl Draft {
    pub async fn ask(
        filler: &Filler,
        setup: &Setup,
        order: &Order,
        mut sent: HeaderMap,
    ) -> Result<Drafted, origin::Error> {
        let (route, personal) = (order.route_id(), order.is_personal());
        // A mapped page is always rendered: the origin's validators need not cover all that the page depends on.
        let expired = order.expired.clone().filter(|expired| !expired.mapped && !setup.shadow);
        sent.extend(expired.iter().flat_map(|expired| validators(&expired.headers)));
        let (ticket, born) = (filler.store.begin(), Instant::now());
        let watching = match order.route.clone().filter(|_| order.keep) {
            Some(matched) => Some(filler.watcher.begin(matched, personal, &setup.origin, &mut sent).await),
            None => None,
        };
        let (mut head, body) = render(setup, route, &order.key, &sent).await?.into_parts();
        tracing::debug!(status = head.status.as_u16(), "the origin answered");
        let confirmed = expired.filter(|_| head.status == StatusCode::NOT_MODIFIED);
        if let Some(page) = &confirmed {
            (head.status, head.headers) = (page.status, freshened(&page.headers, head.headers));
        }

        let mut headers = head.headers.clone();
        let cookies = cookies::take_set(&mut headers, |cookie| is_harmless(&setup.site, order, &sent, cookie));
        let terms = match terms(setup, route, personal, &sent, head.status, &headers) {
            Ok(terms) => terms,
            Err(reason) => {
                if matches!(reason, Reason::SetCookie | Reason::Status) {
                    filler.store.end_sessions(&order.sessions);
                }
                let body = confirmed.map_or_else(|| streamed(body), |page| whole(page.body.bytes.clone()));
                return Ok(Err(Filled::Through(Response::from_parts(head, body), reason)));
            }
        };
        let body = match body.read(setup.fills.max_page_size).await? {
            Ok(body) => body,
            Err(body) => return Ok(Err(Filled::Through(Response::from_parts(head, body), Reason::TooLarge))),
        };
        let cost = confirmed.as_ref().map_or(born.elapsed(), |page| page.cost);
        Ok(Ok(Self {
            ticket,
            born,
            cost,
            watching,
            sent,
            status: head.status,
            headers,
            cookies,
            body,
            terms,
            confirmed,
        }))
    }

    /// The response as the origin gave it, for the fill's own visitor.
    pub fn refused(self, reason: Reason) -> Filled {
        let mut response = response(self.status, self.headers, self.body);
        response.headers_mut().extend(self.cookies.into_iter().map(|line| (header::SET_COOKIE, line)));
        Filled::Through(response, reason)
    }

    /// Takes out the session that the origin has just begun, and puts stand-ins in place of its tokens.
    pub async fn without_session(
        mut self,
        filler: &Filler,
        setup: &Setup,
        order: &Order,
        strangers: &Strangers,
    ) -> Result<Drafted, origin::Error> {
        let (constant, mut thrown): (Vec<_>, Vec<_>) =
            self.cookies.drain(..).partition(|line| throwaway::is_constant(strangers, &Pair::set_by(line)));
        if throwaway::needs_second_request(strangers, &thrown, &self.headers, &self.body) {
            drop(self);
            self = match Self::ask(filler, setup, order, throwaway::second_request(&order.headers, &thrown)).await? {
                Ok(second) => second,
                Err(refused) => return Ok(Err(Filled::Withheld(refused.reason()))),
            };
            thrown
                .extend(self.cookies.drain(..).filter(|line| !throwaway::is_constant(strangers, &Pair::set_by(line))));
        }
        let mut tokens = strangers.tokens(&self.body);
        if throwaway::are_mixed(&self.body, &tokens) {
            let Some(other) = render_again(setup, order.route_id(), &order.key, &order.headers).await else {
                return Ok(Err(Filled::Withheld(Reason::Token)));
            };
            throwaway::keep_own(&self.body, &mut tokens, &other.body);
        }
        let mut secrets = throwaway::secrets(strangers, &thrown);
        secrets.extend(tokens.iter().map(|span| self.body[span.clone()].to_vec()));
        let shared = throwaway::with_stand_ins(&self.body, &tokens)
            .filter(|body| !throwaway::shows(&secrets, &self.headers, body));
        let Some(body) = shared else { return Ok(Err(Filled::Withheld(Reason::Token))) };
        self.headers.extend(constant.into_iter().map(|line| (header::SET_COOKIE, line)));
        Ok(Ok(Self { body, ..self }))
    }

    /// Notes the new values of a personal page's cookies. False if the page may hold a one-time message, because the
    /// cookie that it was rendered with did not come with another page.
    pub fn follow_renewals(&self, site: &Site) -> bool {
        let renewals = self.cookies.iter().map(Pair::set_by).filter_map(|new| {
            Some((cookies::sent(&self.sent).find(|old| old.name == new.name && old.value != new.value)?, new))
        });
        renewals.fold(true, |settled, (old, new)| site.renew(&old, &new) && settled)
    }
}

/// Whether a cookie that the response sets can be left out of the stored page.
fn is_harmless(site: &Site, order: &Order, sent: &HeaderMap, cookie: &Pair) -> bool {
    if order.is_personal() {
        let renews =
            |old: Pair| old.name == cookie.name && (old.value == cookie.value || site.is_renewed(&cookie.name));
        return site.mapping.strangers.is_some() && cookies::sent(sent).any(renews);
    }
    let strangers = order.route_id().and_then(|route| site.strangers_of(route));
    strangers.is_some_and(|strangers| {
        throwaway::is_thrown_away(strangers, cookie) || throwaway::is_constant(strangers, cookie)
    })
}
