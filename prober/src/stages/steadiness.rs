//! Do all strangers get the same page, but for noise and for what the application hands to each of them?

use std::collections::BTreeSet;

use mapping::Pattern;

use crate::{
    model::{
        cookies::{Cookies, Kind},
        fault::Fault,
        masking::Masking,
        sample::{Sample, Survey},
        shareable::{STORED, Shareable, Verdicts, check_schemas},
    },
    noise,
    staging::layout::Layout,
};

/// A counter's answer is a word, a number or a pixel, and shorter than this.
const SHORTEST_PAGE: usize = 512;

/// Judges each route as if the owner had given `--share-forms`.
pub fn run<'a>(
    survey: &'a Survey,
    cookies: &Cookies,
    layout: &Layout,
    is_random: impl Fn(&Pattern) -> bool,
) -> Verdicts<'a> {
    survey.iter().map(|(route, samples)| (route, judge(samples, cookies, layout, is_random(route)))).collect()
}

/// Another status, or a cookie with one, spoils only its own URL. Any other fault spoils the route.
fn judge<'a>(all: &'a [Sample], cookies: &Cookies, layout: &Layout, is_random: bool) -> Result<Shareable<'a>, Fault> {
    let strangers = || all.iter().filter(|sample| sample.is_strangers());
    let real = Vec::from_iter(strangers().filter(|sample| sample.is_real()));
    if real.is_empty() {
        return Err(Fault::Status(all[0].page.status));
    }
    check_schemas(&real, layout)?;
    check_shows_something(&real)?;
    let set = real.iter().flat_map(|sample| &sample.page.cookies).map(|cookie| cookie.name.as_str());
    let handed = BTreeSet::from_iter(set.filter(|name| !cookies.is_default(name)));
    if let Some(name) = handed.iter().find(|name| cookies.kind(name) == Some(Kind::Browsing)) {
        return Err(Fault::TracksBrowsing((*name).to_owned()));
    }
    let is_stored =
        |sample: &&Sample| STORED.contains(&sample.page.status) && cookies.allow(&sample.page, !handed.is_empty());
    let (samples, mut masking) = (Vec::from_iter(strangers().filter(is_stored)), Masking::default());
    match is_random {
        true => masking = noise::learn_random(&samples)?,
        false => noise::learn_all(&mut masking, &samples)?,
    }
    samples.iter().try_for_each(|sample| cookies.check_hidden(&sample.page, &masking))?;
    let handout = handout(&handed, &masking, &real);
    Ok(Shareable { samples, masking, handout })
}

/// What the pages hand to each stranger. A nonce that no page shows may be meant for another response.
fn handout(cookies: &BTreeSet<&str>, masking: &Masking, real: &[&Sample]) -> Option<String> {
    let quoted = |names: BTreeSet<&str>| Vec::from_iter(names.iter().map(|name| format!("`{name}`"))).join(" and ");
    let tokens = BTreeSet::from_iter(masking.tokens.iter().map(|place| place.name.as_str()));
    let nonces = real.iter().flat_map(|sample| {
        let is_shown = |nonce: &[u8]| memchr::memmem::find(&sample.page.body, nonce).is_some();
        mapping::nonces(sample.page.headers()).into_iter().map(is_shown)
    });
    let parts = [
        (!cookies.is_empty()).then(|| format!("sets the cookie {}", quoted(cookies.clone()))),
        (!tokens.is_empty()).then(|| format!("holds a new token in {}", quoted(tokens))),
        (nonces.max() == Some(false)).then(|| "has a new token in `Content-Security-Policy` alone".to_owned()),
    ];
    parts.into_iter().flatten().reduce(|all, part| format!("{all} and {part}"))
}

/// Fails for a route that is there to be counted: it writes, and its answer owes nothing to what it read.
fn check_shows_something(real: &[&Sample]) -> Result<(), Fault> {
    let writes = real.iter().filter_map(|sample| sample.trace.as_ref()).flat_map(|trace| &trace.writes);
    let Some(table) = writes.min() else { return Ok(()) };
    let shows_a_cell = |sample: &&Sample| {
        let body = String::from_utf8_lossy(&sample.page.body);
        sample
            .trace
            .iter()
            .any(|trace| trace.opaque || trace.cells().any(|cell| !cell.is_empty() && body.contains(cell)))
    };
    let are_alike = real.iter().any(|sample| sample.target != real[0].target)
        && real.iter().all(|sample| sample.page.body == real[0].page.body);
    let is_short = real.iter().all(|sample| sample.page.body.len() < SHORTEST_PAGE);
    let reads_nothing = real.iter().all(|sample| sample.reads().next().is_none() && !shows_a_cell(sample));
    match reads_nothing || (is_short && (are_alike || !real.iter().any(shows_a_cell))) {
        true => Err(Fault::OnlyWrites(table.to_string())),
        false => Ok(()),
    }
}
