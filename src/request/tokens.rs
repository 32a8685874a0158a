//! A visitor's own form tokens, from a render of the page that their request came from.

use std::{ops::Range, sync::LazyLock};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use mapping::{Strangers, variation::PLAIN_REQUEST};
use percent_encoding::percent_decode;
use regex::bytes::Regex;
use url::{Position, Url};

use super::Request;
use crate::{
    fill::{are_mixed, keep_own, render},
    message::{cookies, stand_in},
    origin,
    setup::Setup,
    store::Key,
};

pub struct Tokens {
    /// Those in the page, the one that suits the request best first.
    in_page: Vec<Vec<u8>>,
    /// Each stand-in that the visitor holds as a cookie, with the real cookie's value.
    in_cookies: Vec<(Vec<u8>, Vec<u8>)>,
    /// The render's `Set-Cookie` lines, which the visitor must be given too.
    pub cookies: HeaderMap,
}

impl Tokens {
    /// `from_form` is whether a browser could have sent the request with no script's help. `None` if the page has no
    /// token that the request may be given.
    pub async fn fetch(
        setup: &Setup,
        strangers: &Strangers,
        request: &Request,
        from_form: bool,
    ) -> Result<Option<Self>, origin::Error> {
        let Some(page) = page_of(setup, strangers, request) else { return Ok(None) };
        let mut headers = request.whole_page_headers(&setup.site);
        let of_this_request = |name: &str, value: &HeaderValue| {
            ["content-", "sec-fetch-", "if-", "origin", "expect", "x-requested-with"]
                .iter()
                .any(|start| name.starts_with(start))
                || stand_in::is_one(value.as_bytes())
        };
        for name in headers
            .iter()
            .filter(|(name, value)| of_this_request(name.as_str(), value))
            .map(|(name, _)| name.clone())
            .collect::<Vec<_>>()
        {
            headers.remove(name);
        }
        headers.insert(header::ACCEPT, HeaderValue::from_static(PLAIN_REQUEST[0].1));
        let Some((response, body)) = get(setup, &page, &headers).await? else { return Ok(None) };

        let mut spans = strangers.tokens(&body);
        if are_mixed(&body, &spans) {
            headers.remove(header::COOKIE);
            let Some((_, strangers_page)) = get(setup, &page, &headers).await? else { return Ok(None) };
            keep_own(&body, &mut spans, &strangers_page);
        }
        let target_path = request.head.uri.path();
        let forms: Vec<_> = forms(&body, &page).filter(|(path, _)| path == target_path).map(|(_, form)| form).collect();
        let is_in = |form: &Range<usize>, span: &Range<usize>| form.contains(&span.start);
        // Somebody who can post HTML could plant a form with a stand-in. So a visitor who has something to lose is given
        // a token only if all of the page's forms for this address have a real one.
        let is_genuine = !forms.is_empty()
            && forms
                .iter()
                .all(|form| spans.iter().any(|span| is_in(form, span) && !stand_in::is_one(&body[span.clone()])));
        let is_scripted =
            !from_form || request.head.headers.get("sec-fetch-mode").is_some_and(|mode| mode != "navigate");
        if request.is_logged_in() && !is_scripted && !is_genuine {
            return Ok(None);
        }
        // Some frameworks give each form a token of its own, and put the one for scripts outside all forms.
        spans.sort_by_key(|span| !forms.iter().any(|form| is_in(form, span)));

        let sent = &request.head.headers;
        let in_cookies = cookies::sent(sent).filter(|held| stand_in::is_one(held.value)).filter_map(|held| {
            let real = cookies::set(&response).filter(|real| real.name == held.name).last()?;
            Some((held.value.to_vec(), percent_decode(real.value).collect()))
        });
        Ok(Some(Self {
            in_page: spans.into_iter().map(|span| body[span].to_vec()).collect(),
            in_cookies: in_cookies.collect(),
            cookies: response
                .get_all(header::SET_COOKIE)
                .iter()
                .map(|line| (header::SET_COOKIE, line.clone()))
                .collect(),
        }))
    }

    /// The real token for a stand-in. That has the token's length, which tells a page's kinds of token apart.
    pub fn for_stand_in(&self, stand_in: &[u8]) -> Option<Vec<u8>> {
        let of_cookie = self.in_cookies.iter().find(|(held, _)| held == stand_in).map(|(_, real)| real);
        of_cookie
            .or_else(|| self.in_page.iter().find(|token| token.len() == stand_in.len()))
            .or(self.in_page.first())
            .cloned()
    }
}

/// The page that the request came from, if that is a shared one and so safe to ask for. Else the mapping's.
fn page_of(setup: &Setup, strangers: &Strangers, request: &Request) -> Option<String> {
    let is_shared = |target: &String| {
        let site = &setup.site;
        let route = site.find(target).or_else(|| Some(site.find_with_extras(target)?.0));
        route.is_some_and(|route| site.route(route.id).blank_session)
    };
    let without_extras = |target: String| {
        setup
            .site
            .find_with_extras(&target)
            .filter(|_| setup.site.find(&target).is_none())
            .map_or(target, |found| found.1)
    };
    let referrer = request.head.headers.get(header::REFERER).and_then(|url| Url::parse(url.to_str().ok()?).ok());
    let referrer = referrer.map(|url| setup.site.key_target(&url[Position::BeforePath..Position::AfterQuery]));
    let candidates = [referrer, Some(setup.site.key_target(request.sent_target()))];
    candidates.into_iter().flatten().find(is_shared).map(without_extras).or(strangers.token_page.clone())
}

/// The headers and body of a page, unless it is no 200 or too large.
async fn get(setup: &Setup, target: &str, headers: &HeaderMap) -> Result<Option<(HeaderMap, Bytes)>, origin::Error> {
    let (key, route) =
        (Key { target: target.to_owned(), ..Key::default() }, setup.site.find(target).map(|route| route.id));
    let (head, body) = render(setup, route, &key, headers).await?.into_parts();
    let body = body.read(setup.fills.max_page_size).await?.ok();
    Ok(body.filter(|_| head.status == StatusCode::OK).map(|body| (head.headers, body)))
}

/// Each form of a page that is posted: the path that it is sent to, and its span.
fn forms<'a>(body: &'a [u8], target: &str) -> impl Iterator<Item = (String, Range<usize>)> + 'a {
    static FORM: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"(?is-u)<form\b([^>]*)>.*?(?:</form|\z)").expect("it is valid"));
    static ACTION: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#"(?i-u)\saction\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s"']+))"#).expect("it is valid")
    });
    static POSTED: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r#"(?i-u)\smethod\s*=\s*["']?post"#).expect("it is valid"));
    let base = Url::parse(&format!("http://host{target}")).ok();
    FORM.captures_iter(body).filter(|form| POSTED.is_match(&form[1])).filter_map(move |form| {
        let action = ACTION.captures(&form[1]).and_then(|action| action.iter().skip(1).flatten().next());
        let url = base.as_ref()?.join(&String::from_utf8_lossy(action.map_or(&[], |action| action.as_bytes()))).ok()?;
        // Servlet containers write the session's id into the path.
        Some((url.path().split(';').next()?.to_owned(), form.get(0)?.range()))
    })
}
