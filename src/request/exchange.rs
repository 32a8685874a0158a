//! The exchange: a request that brings back a shared page's stand-in is given a real token, and then passes.
//!
//! The page of the form is rendered for this visitor, and its token and cookies are put into the request. That happens
//! only where the browser vouches that the request comes from the site's own page. `docs/sessions.md` says why each
//! condition is there.

use std::{io, sync::Arc};

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderName, HeaderValue, header};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use hyper::body::Frame;
use mapping::{Strangers, known::sounds_like_credential};

use super::{Answer, Handler, Request, pass::pass, tokens::Tokens};
use crate::{
    message::{
        body::{Body, streamed, whole},
        cookies,
        forms::Encoding,
        stand_in,
    },
    origin,
    reason::Reason,
    setup::Setup,
};

/// How much of a body is searched before anything is sent on. The rest of it streams.
const MOST_READ: usize = 1 << 20;

/// Whether a request could be one that needs an exchange.
pub fn may_need(strangers: &Strangers, request: &Request) -> bool {
    let has_tokens = !strangers.token_places.is_empty() || !strangers.token_cookies.is_empty();
    has_tokens && !request.head.method.is_safe() && is_same_origin(request)
}

/// Pages on other sites cannot set either header.
fn is_same_origin(request: &Request) -> bool {
    let text = |name: &str| request.head.headers.get(name).map(|value| value.to_str().unwrap_or_default());
    if let Some(site) = text("sec-fetch-site") {
        return site == "same-origin";
    }
    let Some((scheme, host)) = text("origin").and_then(|origin| origin.split_once("://")) else { return false };
    text("host").is_some_and(|own| own.eq_ignore_ascii_case(host))
        && (scheme == "https" || text("x-forwarded-proto") != Some("https"))
}

pub async fn exchange(handler: &Handler, setup: &Arc<Setup>, request: &mut Request) -> Result<Answer, origin::Error> {
    let given = match &setup.site.mapping.strangers {
        Some(strangers) => put_tokens_in(setup, strangers, request).await?,
        None => None,
    };
    let mut answer =
        pass(handler, setup, request, if given.is_some() { Reason::Exchanged } else { Reason::Method }).await?;
    // The render's cookies come first, so that those of the answer itself replace them.
    let headers = answer.response.headers_mut();
    let own = cookies::take_set(headers, |_| true);
    for line in given.iter().flat_map(|given| given.get_all(header::SET_COOKIE)).cloned().chain(own) {
        headers.append(header::SET_COOKIE, line);
    }
    Ok(answer)
}

/// Gives the `Set-Cookie` lines of the render that the tokens came from, if there was an exchange.
async fn put_tokens_in(
    setup: &Setup,
    strangers: &Strangers,
    request: &mut Request,
) -> Result<Option<HeaderMap>, origin::Error> {
    let is_token = |name: &str| strangers.token_fields.contains(name) || is_token_name(name);
    let encoding =
        Encoding::of(&request.head.headers).filter(|_| !request.head.headers.contains_key(header::CONTENT_ENCODING));
    let (start, rest) = match request.take_body() {
        Some(body) if encoding.is_some() => read_start(body).await.map_err(|_| origin::Error::UploadBroke)?,
        body => (Bytes::new(), body),
    };
    let fields = encoding.iter().flat_map(|encoding| encoding.stand_ins(&start, is_token)).collect::<Vec<_>>();
    let in_headers: Vec<HeaderName> = request
        .head
        .headers
        .iter()
        .filter(|(name, value)| is_token_name(name.as_str()) && stand_in::is_one(value.as_bytes()))
        .map(|(name, _)| name.clone())
        .collect();
    // A token may follow a large file. Only a visitor with no session of their own is sure to have had a stand-in.
    let may_follow = rest.is_some() && encoding.as_ref().is_some_and(Encoding::is_multipart) && !request.is_logged_in();

    let mut tokens = None;
    if !fields.is_empty() || !in_headers.is_empty() || may_follow {
        let from_form = in_headers.is_empty() && encoding.as_ref().is_some_and(Encoding::is_form);
        tokens = Tokens::fetch(setup, strangers, request, from_form).await?;
    }
    let Some(tokens) = tokens else {
        request.set_body(joined(start, rest));
        return Ok(None);
    };
    tracing::debug!(fields = fields.len(), headers = in_headers.len(), "exchange");

    let headers = &mut request.head.headers;
    for name in in_headers {
        let token = tokens.for_stand_in(headers[&name].as_bytes());
        if let Some(token) = token.and_then(|token| HeaderValue::from_bytes(&token).ok()) {
            headers.insert(name, token);
        }
    }
    let mut body = start.to_vec();
    for (field, encoding) in fields.iter().rev().zip(encoding.iter().cycle()) {
        if let Some(token) = tokens.for_stand_in(&start[field.value.clone()]) {
            body.splice(field.value.clone(), encoding.spell(&token));
        }
    }
    correct_length(headers, start.len(), body.len());
    cookies::follow(headers, &tokens.cookies);
    let given = tokens.cookies.clone();
    request.set_body(match (rest, encoding) {
        (Some(rest), Some(encoding)) if encoding.is_multipart() => {
            let names = strangers.token_fields.clone();
            let token = move |name: &str, stand_in: &[u8]| {
                tokens.for_stand_in(stand_in).filter(|_| names.contains(name) || is_token_name(name))
            };
            overwriting(joined(body.into(), Some(rest)), encoding, token)
        }
        (rest, _) => joined(body.into(), rest),
    });
    Ok(Some(given))
}

/// For the headers and JSON keys in which scripts send a token, and which the prober cannot see in a page.
fn is_token_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    sounds_like_credential(&name) && ["csrf", "xsrf", "token", "nonce"].iter().any(|word| name.contains(word))
}

/// The first bytes of a body, and the rest of it if there is more.
async fn read_start(mut body: Body) -> io::Result<(Bytes, Option<Body>)> {
    let mut start = BytesMut::new();
    while start.len() < MOST_READ {
        let Some(frame) = body.frame().await else { return Ok((start.freeze(), None)) };
        start.extend_from_slice(&frame?.into_data().unwrap_or_default());
    }
    Ok((start.freeze(), Some(body)))
}

fn joined(start: Bytes, rest: Option<Body>) -> Body {
    match rest {
        None => whole(start),
        Some(rest) if start.is_empty() => rest,
        Some(rest) => streamed(StreamBody::new(stream::iter([Ok(Frame::data(start))]).chain(BodyStream::new(rest)))),
    }
}

/// A multipart body in which stand-ins are overwritten as it streams.
fn overwriting(
    body: Body,
    encoding: Encoding,
    token: impl Fn(&str, &[u8]) -> Option<Vec<u8>> + Send + Sync + 'static,
) -> Body {
    let frames = stream::unfold(Some((body, BytesMut::new(), encoding, token)), async |state| {
        let (mut body, mut window, encoding, token) = state?;
        match body.frame().await {
            None => Some((Ok(Frame::data(window.freeze())), None)),
            Some(Err(error)) => Some((Err(error), None)),
            Some(Ok(frame)) => {
                window.extend_from_slice(&frame.into_data().unwrap_or_default());
                let ready = encoding.overwrite(&mut window, &token);
                Some((Ok(Frame::data(ready)), Some((body, window, encoding, token))))
            }
        }
    });
    streamed(StreamBody::new(frames))
}

fn correct_length(headers: &mut HeaderMap, before: usize, after: usize) {
    let stated = headers.get(header::CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
    if let Some(stated) = stated {
        headers.insert(header::CONTENT_LENGTH, (stated + after - before).into());
    }
}
