//! Shadow mode: what would have been a hit goes to the origin too, and the two are compared.

use std::sync::Arc;

use http::Response;

use super::{Answer, Handler, Request, pass::pass};
use crate::{
    audits::Verdict,
    fill::{digest, is_failure, render},
    message::body::whole,
    origin,
    reason::Reason,
    setup::Setup,
    store::Page,
};

pub async fn shadow(
    handler: &Handler,
    setup: &Arc<Setup>,
    request: &mut Request,
    page: Arc<Page>,
) -> Result<Answer, origin::Error> {
    tracing::debug!("shadow");
    handler.observers.hit(&handler.store, &setup.site, request, &page);
    let would_be = Some(page.clone());
    if request.wants_part().is_some() {
        return Ok(Answer { page: would_be, ..pass(handler, setup, request, Reason::Shadow).await? });
    }
    // All of the visitor's cookies are sent, so that one that is wrongly ignored shows as a difference.
    let (head, body) =
        render(setup, page.mapped_route(), &page.key, &request.whole_page_headers(&setup.site)).await?.into_parts();
    let bytes = body.read(setup.fills.max_page_size).await?;
    let same = bytes
        .as_ref()
        .is_ok_and(|bytes| digest(setup, page.mapped_route(), head.status, &head.headers, bytes) == page.digest);
    if is_failure(head.status) || (page.mapped && setup.site.route(page.route).random) {
        handler.audits.conclude(setup, &page, Verdict::Undecided);
    } else if same {
        handler.audits.conclude(setup, &page, Verdict::Fresh);
    } else {
        let (audits, setup) = (handler.audits.clone(), setup.clone());
        tokio::spawn(async move { audits.conclude(&setup, &page, audits.judge_difference(&page).await) });
    }
    let response = Response::from_parts(head, bytes.map_or_else(|stream| stream, whole));
    Ok(Answer { page: would_be, ..Answer::new(response, Reason::Shadow) })
}
