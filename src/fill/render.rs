//! Asking the origin for a page, and the hash by which two renders of it are compared.

use http::{HeaderMap, Method, Response, StatusCode};
use mapping::Mask;

use crate::{
    eviction::RouteId,
    message::body::Paced,
    origin::{self, Upload},
    setup::Setup,
    store::{Key, Page},
};

pub async fn render(setup: &Setup, key: &Key, headers: &HeaderMap) -> Result<Response<Paced>, origin::Error> {
    let target = key.target.parse().map_err(origin::Error::failed)?;
    setup.origin.send(&Method::GET, &target, headers, Upload::default()).await
}

/// Renders a stored page again, and gives the new render's digest. `None` if the origin fails.
pub async fn render_digest(setup: &Setup, page: &Page, headers: &HeaderMap) -> Option<[u8; 16]> {
    let (head, body) = render(setup, &page.key, headers).await.ok()?.into_parts();
    let body = body.read(setup.fills.max_page_size).await.ok()?.ok()?;
    (!is_failure(head.status)).then(|| digest(setup, page.mapped_route(), head.status, &head.headers, &body))
}

/// The hash of a response as the origin sent it, less the noise that the prober found on its route.
pub fn digest(setup: &Setup, route: Option<RouteId>, status: StatusCode, headers: &HeaderMap, body: &[u8]) -> [u8; 16] {
    let masks: &[Mask] = route.map_or(&[], |route| &setup.site.route(route).masks);
    let headers = headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
    mapping::digest(status.as_u16(), headers, body, masks)
}

/// Whether a status speaks of the origin's trouble, and not of the page.
pub fn is_failure(status: StatusCode) -> bool {
    status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS
}
