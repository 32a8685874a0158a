//! Why the server will not store a page that could be shared: its own headers forbid that.

use mapping::CacheControl;
use reqwest::header::{CACHE_CONTROL, DATE, EXPIRES, VARY};

use super::Terms;
use crate::{model::sample::Sample, visitor::Page};

const CHANGE_IT: &str = "stop the application from sending that";

/// `is_blank_session` is whether the route is filled under a throwaway session.
pub fn of_strangers(samples: &[&Sample], is_blank_session: bool, terms: &Terms) -> Option<String> {
    let why = |page: &Page| match (ban(page, is_blank_session), page.cookies.first()) {
        (Some(mark), _) => Some(format!("is marked {mark}; {CHANGE_IT}")),
        (None, Some(cookie)) if !is_blank_session => Some(format!(
            "is stored only for visitors who have the cookie `{}`, which it sets; --share-forms would store it for all",
            cookie.name
        )),
        _ if terms.shares_verified || directives(page).is_phps_default() => None,
        _ => restriction(page, true).map(|mark| format!("is marked {mark}; --share-verified would share it")),
    };
    real_pages(samples).find_map(why).map(|why| format!("without a login, it {why}"))
}

pub fn of_members(samples: &[&Sample], terms: &Terms) -> Option<String> {
    let why = |page: &Page| match (directives(page).is_phps_default(), terms.shares_forms) {
        (true, false) => Some("no-store, as PHP marks every session's pages; --share-forms would store it".to_owned()),
        (true, true) => None,
        _ => ban(page, false).or_else(|| restriction(page, false)).map(|mark| format!("{mark}; {CHANGE_IT}")),
    };
    real_pages(samples).find_map(why).map(|why| format!("with a login, it is marked {why}"))
}

fn real_pages<'a>(samples: &[&'a Sample]) -> impl Iterator<Item = &'a Page> {
    samples.iter().filter(|sample| sample.is_real()).map(|sample| &sample.page)
}

fn says(page: &Page, directive: &str) -> bool {
    directives(page).has(directive)
}

fn directives(page: &Page) -> CacheControl {
    CacheControl::of(page.headers.get_all(CACHE_CONTROL).iter().map(|line| line.as_bytes()))
}

/// A mark that no flag overrides.
fn ban(page: &Page, excuses_php: bool) -> Option<String> {
    let is_unkeyable = |name: &String| ["*", "x-forwarded-for", "x-real-ip", "forwarded"].contains(&name.as_str());
    let no_store = says(page, "no-store") && !(excuses_php && directives(page).is_phps_default());
    let vary = page.list(VARY).into_iter().find(is_unkeyable).map(|name| format!("Vary: {name}"));
    no_store.then(|| "no-store".to_owned()).or(vary)
}

/// A mark that leaves the page no time in a cache.
fn restriction(page: &Page, is_shared: bool) -> Option<String> {
    let lifetime = ["s-maxage", "max-age"].iter().find_map(|name| Some((name, directives(page).duration(name)?)));
    let date =
        |name| jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(page.headers.get(name)?.as_bytes()).ok();
    let has_expired =
        page.headers.contains_key(EXPIRES) && date(EXPIRES).is_none_or(|at| at <= date(DATE).unwrap_or(page.at));
    match lifetime {
        _ if says(page, "no-cache") => Some("no-cache".into()),
        _ if says(page, "private") && is_shared => Some("private".into()),
        Some((name, stated)) => stated.is_zero().then(|| format!("{name}=0")),
        None => has_expired.then(|| "as expired, by its Expires header".into()),
    }
}
