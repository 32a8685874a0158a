//! Who may use the admin port: whoever has the token, if there is one, and never another site's page.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use headers::{
    Authorization, HeaderMapExt, Host,
    authorization::{Basic, Bearer},
};

use super::Admin;
use crate::store::Secret;

const POLICY: &str = "default-src 'self'; img-src data:; frame-ancestors 'none'; base-uri 'none'; form-action 'self'";

pub(super) async fn guard(State(admin): State<Arc<Admin>>, request: Request, next: Next) -> Response {
    let (headers, token) = (request.headers(), admin.token.load().as_deref().copied());
    if is_from_another_site(&request) || (token.is_none() && !names_this_machine(headers)) {
        return (StatusCode::FORBIDDEN, "the admin port takes no request from another site, or under another name\n")
            .into_response();
    }
    // Hashes are compared, so the time that it takes says nothing of the token.
    if token.is_some() && offered_token(headers) != token {
        let challenge = [(header::WWW_AUTHENTICATE, "Basic realm=\"rowfresh\"")];
        return (StatusCode::UNAUTHORIZED, challenge, "give the admin token, as a bearer token or a password\n")
            .into_response();
    }
    let mut response = next.run(request).await;
    let safeguards = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(safeguards.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

fn offered_token(headers: &HeaderMap) -> Option<Secret> {
    let bearer = headers.typed_get::<Authorization<Bearer>>().map(|given| Secret::of([given.token().as_bytes()]));
    bearer
        .or_else(|| headers.typed_get::<Authorization<Basic>>().map(|given| Secret::of([given.password().as_bytes()])))
}

/// A link to the dashboard may be followed from anywhere.
fn is_from_another_site(request: &Request) -> bool {
    let text = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
    let foreign = text("sec-fetch-site").is_some_and(|site| !matches!(site, "same-origin" | "none"))
        || text("origin").is_some_and(|origin| origin.split_once("://").map(|(_, host)| host) != text("host"));
    foreign && !(request.method() == Method::GET && request.uri() == "/")
}

/// Another site can point a name of its own at loopback, and its pages are then of the same origin.
fn names_this_machine(headers: &HeaderMap) -> bool {
    headers.typed_get::<Host>().is_some_and(|host| {
        host.hostname().eq_ignore_ascii_case("localhost")
            || host.hostname().trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}
