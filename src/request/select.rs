//! Which of a route's pages is this request's? Each header and cookie either becomes part of the key, is left out, or
//! keeps the request from sharing a page.

use http::{HeaderMap, HeaderName, HeaderValue, header};
use mapping::{
    Session,
    variation::{Input, Variation},
};

use super::Request;
use crate::{
    eviction::RouteId,
    message::cookies,
    reason::Reason,
    site::{CookieKind, Extra, Part, Site, Standing},
};

pub enum Selection {
    /// The request's key is now that of its page.
    Keyed,
    /// It would be, if these extras were idle. Those that are idle already are left out.
    OnTrial(Vec<Extra>),
    Refused(Reason),
}

/// Matches the request's URL to a route, and completes its key.
pub fn select(site: &Site, request: &mut Request) -> Selection {
    let mut extras = Vec::new();
    request.route = site.find(&request.key.target);
    if request.route.is_none() && !site.settings.strict {
        let Some((route, target, parameters)) = site.find_with_extras(&request.key.target) else {
            return Selection::Keyed;
        };
        if let Some(extra) = parameters.iter().find(|extra| site.trials.standing(route.id, extra) == Standing::Matters)
        {
            request.selected.culprit = Some(extra.label());
            return Selection::Keyed;
        }
        (request.route, request.key.target, extras) = (Some(route), target, parameters);
    }
    let Some(route) = request.route_id() else { return Selection::Keyed };

    let mut jar = Vec::new();
    for variation in &site.route(route).varies {
        let sent = value_of(&request.head.headers, &variation.input);
        let listed = sent.as_deref().and_then(|sent| referring_route(site, request, variation, sent));
        let choice = variation.choose(listed.or(sent.as_deref()));
        request.selected.unprobed |= !choice.probed;
        if choice.value.as_deref() != variation.input.plain() {
            add_to_key(request, &mut jar, &variation.input, choice.value);
        }
    }
    extras.extend(extras_of(site, route, &request.head.headers));
    let mut on_trial = Vec::new();
    for extra in extras {
        let strict = site.settings.strict && extra.part == Part::Cookie;
        match if strict { Standing::Matters } else { site.trials.standing(route, &extra) } {
            Standing::Idle => request.selected.idle.push(extra),
            Standing::Keyed => {
                request.selected.unprobed = true;
                add_to_key(request, &mut jar, &input_of(&extra), Some(extra.value));
            }
            Standing::OnTrial => on_trial.push((extra, true)),
            Standing::Matters => on_trial.push((extra, false)),
        }
    }
    jar.sort();
    let jar = HeaderValue::try_from(jar.join("; ")).ok().filter(|jar| !jar.is_empty());
    request.key.forwarding.extend(jar.map(|jar| (header::COOKIE, jar)));
    request.key.forwarding.sort_by(|a, b| a.0.as_str().cmp(b.0.as_str()));
    conclude(site, route, request, on_trial)
}

/// The route of the page that the visitor comes from, if this is a variation by `Referer` that lists it.
fn referring_route<'a>(site: &'a Site, request: &Request, variation: &Variation, sent: &str) -> Option<&'a str> {
    let (_, rest) = sent.split_once("://").filter(|_| variation.input.is_referrer())?;
    let (host, target) = rest.split_at(rest.find('/')?);
    let is_own = host.as_bytes().eq_ignore_ascii_case(request.key.host.as_ref()?.as_bytes());
    let route = site.route(site.find(&site.key_target(target)).filter(|_| is_own)?.id).route.as_str();
    variation.groups.iter().flatten().any(|class| class == route).then_some(route)
}

/// `undecided` has the extras that are neither idle nor keyed, each with whether a trial could decide it.
fn conclude(site: &Site, route: RouteId, request: &mut Request, undecided: Vec<(Extra, bool)>) -> Selection {
    let Some((blamed, may_be_tried)) = undecided.iter().min_by_key(|(_, may_be_tried)| *may_be_tried) else {
        request.cookies.unknown = false;
        return Selection::Keyed;
    };
    let has_parameter = undecided.iter().any(|(extra, _)| extra.part == Part::Parameter);
    if request.is_logged_in() && site.route(route).session == Session::Personal && !has_parameter {
        // A personal page is keyed by all of its visitor's cookies, and now by these headers too.
        request.cookies.unknown = true;
        request.selected.own_headers =
            undecided.into_iter().map(|(extra, _)| extra).filter(|extra| extra.part == Part::Header).collect();
        return Selection::Keyed;
    }
    request.selected.culprit = Some(blamed.label());
    if *may_be_tried && !request.is_logged_in() {
        Selection::OnTrial(undecided.into_iter().map(|(extra, _)| extra).collect())
    } else {
        Selection::Refused(reason_for(blamed))
    }
}

pub fn reason_for(extra: &Extra) -> Reason {
    match extra.part {
        Part::Cookie => Reason::Cookie,
        Part::Header => Reason::Header,
        Part::Parameter => Reason::Parameter,
    }
}

/// The cookies and headers of a request that neither a list nor the route's variations account for.
fn extras_of(site: &Site, route: RouteId, request: &HeaderMap) -> impl Iterator<Item = Extra> {
    let lessons = site.lessons(route);
    inputs_of(site, route, request).into_iter().filter_map(move |(extra, is_listed)| {
        (!is_listed || lessons.is_reopened(extra.part, &extra.name)).then_some(extra)
    })
}

/// What a hit's page was not asked with, although its visitor sent it. The auditor goes on testing these.
pub fn left_out(site: &Site, route: RouteId, request: &Request) -> Vec<Extra> {
    let lessons = site.lessons(route);
    let listed = inputs_of(site, route, &request.head.headers)
        .into_iter()
        .filter(|(extra, is_listed)| *is_listed && !lessons.is_reopened(extra.part, &extra.name));
    listed.map(|(extra, _)| extra).chain(request.selected.idle.iter().cloned()).collect()
}

/// Each cookie and header that a shared fill would not send, and whether a list says that it may be left out.
fn inputs_of(site: &Site, route: RouteId, request: &HeaderMap) -> Vec<(Extra, bool)> {
    let (vocabulary, varies) = (&site.vocabulary, &site.route(route).varies);
    let cookies = cookies::sent(request).filter_map(|pair| {
        let is_listed = match vocabulary.cookie(&pair.name, pair.value) {
            CookieKind::Unknown => vocabulary.is_listed_cookie(&pair.name),
            CookieKind::Ignored => true,
            CookieKind::Session | CookieKind::Ours | CookieKind::Harmless => return None,
        };
        Some((
            Extra {
                part: Part::Cookie,
                name: pair.name.into_owned(),
                value: String::from_utf8_lossy(pair.value).into(),
            },
            is_listed,
        ))
    });
    let headers = request.keys().filter(|name| !site.lessons(route).is_declared(name)).filter_map(|name| {
        let is_listed = vocabulary.is_ordinary_header(name);
        let describes_visitor = matches!(
            name.as_str(),
            "user-agent" | "accept" | "accept-language" | "cf-ipcountry" | "save-data" | "sec-gpc" | "dnt"
        );
        if is_listed && !(describes_visitor && site.mapping.requests_varied) {
            return None;
        }
        let input = Input::Header(name.to_string());
        let value = input.example(input.class(value_of(request, &input).as_deref())).unwrap_or_default();
        (Some(&*value) != input.plain())
            .then(|| (Extra { part: Part::Header, name: name.to_string(), value }, is_listed))
    });
    cookies
        .chain(headers)
        .filter(|(extra, _)| !varies.iter().any(|variation| variation.input == input_of(extra)))
        .collect()
}

fn input_of(extra: &Extra) -> Input {
    if extra.part == Part::Cookie { Input::Cookie(extra.name.clone()) } else { Input::Header(extra.name.clone()) }
}

fn value_of(request: &HeaderMap, input: &Input) -> Option<String> {
    let values: Vec<_> = match input {
        Input::Header(name) => request.get_all(name).iter().map(HeaderValue::as_bytes).collect(),
        Input::Cookie(name) => {
            cookies::sent(request).filter(|pair| pair.name == *name).map(|pair| pair.value).take(1).collect()
        }
    };
    (!values.is_empty()).then(|| String::from_utf8_lossy(&values.join(&b", "[..])).into())
}

/// An empty value in the key stands for a header that the fill leaves out.
fn add_to_key(request: &mut Request, jar: &mut Vec<String>, input: &Input, value: Option<String>) {
    match input {
        Input::Cookie(name) => jar.extend(value.map(|value| format!("{name}={value}"))),
        Input::Header(name) => {
            let value = HeaderValue::from_bytes(value.unwrap_or_default().as_bytes());
            request.key.forwarding.extend(HeaderName::try_from(name).ok().zip(value.ok()));
        }
    }
}
