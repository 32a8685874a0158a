//! Does a stranger's session stay blank? One that has browsed must be shown the same pages as a new one.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::LazyLock,
};

use mapping::{Pattern, target::path};
use regex::bytes::Regex;

use crate::{
    error::Result,
    model::{
        cookies::{Cookies, Kind},
        fault::Fault,
        masking::Masking,
        sample::{Sample, Survey},
        shareable::Verdicts,
    },
    site::Site,
    visitor::Visitor,
};

/// How many pages of each route the stranger opens.
const PAGES_OPENED: usize = 2;
/// The most changed pages that are fetched again to find out what changed them.
const MOST_WITNESSES: usize = 3;

static PASSWORD_FIELD: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r#"(?i-u)<input[^<>]*type=["']?password"#).expect("a fixed expression"));

/// What browsing showed.
pub struct Browsed<'a> {
    /// The earlier verdicts, with a fault for each route that fills a session.
    pub verdicts: Verdicts<'a>,
    /// The paths of login pages that are not shared, but leave a session blank.
    pub blank_pages: BTreeSet<String>,
}

/// A shared page, by which a session's contents would show.
struct Witness<'w> {
    route: &'w Pattern,
    sample: &'w Sample,
    masking: &'w Masking,
}

/// Lets one stranger open the shareable routes and the login pages, and then the routes again.
pub async fn run<'a>(site: &Site, survey: &Survey, verdicts: &Verdicts<'a>, cookies: &Cookies) -> Result<Browsed<'a>> {
    let mut browsed = Browsed { verdicts: verdicts.clone(), blank_pages: BTreeSet::new() };
    if cookies.of_kind(Kind::Session).chain(cookies.of_kind(Kind::Token)).next().is_none() {
        return Ok(browsed);
    }
    let (mut tours, mut witnesses) = (BTreeMap::new(), Vec::new());
    for (&route, shareable) in verdicts.iter().filter_map(|(route, verdict)| Some((route, verdict.as_ref().ok()?))) {
        let real = shareable.samples.iter().copied().filter(|sample| sample.is_real());
        let opened = Vec::from_iter(real.take(PAGES_OPENED));
        witnesses.push(Witness { route, sample: opened[0], masking: &shareable.masking });
        tours.insert(route, opened);
    }
    let logins = login_pages(site, survey, verdicts);
    // Other cookies are no part of the session: they are dropped, or they select a variant.
    let others = [Kind::Dropped, Kind::Constant, Kind::Browsing].into_iter().flat_map(|kind| cookies.names(kind));
    let browser = Browser { site, forgotten: others.collect() };

    let stranger = site.root.stranger();
    for sample in tours.values().flatten() {
        browser.open(&stranger.asking(&sample.variant), &sample.target).await?;
    }
    for page in &logins {
        browser.open(&stranger, page).await?;
    }
    let mut changed = Vec::new();
    for witness in &witnesses {
        if browser.is_changed(&stranger, witness).await? {
            changed.push(witness);
        }
    }
    let some = &changed[..changed.len().min(MOST_WITNESSES)];
    let mut is_explained = changed.is_empty();
    for page in &logins {
        let stranger = site.root.stranger();
        browser.open(&stranger, page).await?;
        match browser.first_changed(&stranger, some).await? {
            Some(_) => is_explained = true,
            None => browsed.blank_pages.extend([path(page).to_owned()]),
        }
    }
    for (&route, tour) in tours.iter().filter(|_| !some.is_empty()) {
        let stranger = site.root.stranger();
        for sample in tour {
            browser.open(&stranger.asking(&sample.variant), &sample.target).await?;
        }
        if let Some(shown_by) = browser.first_changed(&stranger, some).await? {
            browsed.verdicts.insert(route, Err(Fault::FillsSession(shown_by.to_string())));
            is_explained = true;
        }
    }
    // What takes several routes to show, such as a count of page views, is put down to all of them.
    for &route in tours.keys().filter(|_| !is_explained) {
        browsed.verdicts.insert(route, Err(Fault::FillsSession(changed[0].route.to_string())));
    }
    Ok(browsed)
}

/// The login file's page, and the pages with a password field that are not shared.
fn login_pages(site: &Site, survey: &Survey, verdicts: &Verdicts) -> BTreeSet<String> {
    let refused = survey.iter().filter(|(route, _)| verdicts[route].is_err() && route.parameters().next().is_none());
    let is_login = |sample: &&Sample| sample.is_real() && PASSWORD_FIELD.is_match(&sample.page.body);
    let found = refused.filter_map(|(_, samples)| samples.first().filter(is_login)).map(|sample| sample.target.clone());
    let named = site.login.iter().filter_map(|login| match url::Url::parse(&login.page) {
        Ok(url) => Some(inputs::address::target(&url).to_owned()),
        Err(_) => login.page.starts_with('/').then(|| login.page.clone()),
    });
    found.chain(named).collect()
}

struct Browser<'b> {
    site: &'b Site,
    /// The cookies that a stranger loses after each page.
    forgotten: BTreeSet<String>,
}

impl Browser<'_> {
    async fn open(&self, stranger: &Visitor, target: &str) -> Result<()> {
        stranger.send(target, None).await?;
        stranger.forget(&self.forgotten);
        Ok(())
    }

    /// Whether a stranger is shown another page than the survey was, and than a new stranger is now.
    async fn is_changed(&self, stranger: &Visitor, Witness { sample, masking, .. }: &Witness<'_>) -> Result<bool> {
        let page = stranger.asking(&sample.variant).view(&sample.target).await?;
        stranger.forget(&self.forgotten);
        if masking.show_the_same(&page, &sample.page) {
            return Ok(false);
        }
        let anew = self.site.root.stranger().asking(&sample.variant).view(&sample.target).await?;
        Ok(!masking.show_the_same(&page, &anew))
    }

    async fn first_changed<'w>(&self, stranger: &Visitor, witnesses: &[&Witness<'w>]) -> Result<Option<&'w Pattern>> {
        for witness in witnesses {
            // A witness may itself fill the session, so each is shown to a copy of it, as far as cookies can copy one.
            if self.is_changed(&stranger.twin(), witness).await? {
                return Ok(Some(witness.route));
            }
        }
        Ok(None)
    }
}
