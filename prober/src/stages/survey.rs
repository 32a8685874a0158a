//! What is each page like before any mutation, and what do its queries read?

use std::time::Duration;

use jiff::Timestamp;
use mapping::{Pattern, routes};

use crate::{
    discovery::Urls,
    error::Result,
    harness::{CLOCK_TICK, Harness, sampler::Sampler},
    model::sample::{Audience, Sample, Survey},
    noise::clock,
    site::Site,
    visitor::{SetCookie, Visitor},
};

/// The most URLs of one route that are fetched by strangers, on each host.
pub const MOST_SURVEYED: usize = 24;
/// The most of those that members fetch too.
const MOST_WITH_LOGIN: usize = 8;
/// The most pages of a route and an audience that are rendered again because they may show the clock.
const MOST_CLOCKS: usize = 3;
/// A route in random order is rendered this many more times, so that one order twice is unlikely.
const RANDOM_RENDERS: usize = 3;

/// Fetches some URLs of each route as strangers and, given two members, as those. `declared` are the routes that the
/// operator gave, which are never split.
pub async fn run(
    sampler: &mut Sampler<'_, '_>,
    members: Option<&[Visitor; 2]>,
    urls: &Urls,
    declared: &[Pattern],
    is_random: impl Fn(&Pattern) -> bool,
) -> Result<Survey> {
    let site = sampler.harness.site;
    let (hosts, mut survey) = (site.root.plain_requests(), Survey::new());
    let (total, mut done) = (urls.values().map(|targets| targets.len().min(MOST_SURVEYED)).sum(), 0);
    for (pattern, targets) in urls {
        let count = targets.len().min(MOST_SURVEYED);
        for (at, target) in (0..count).map(|at| &targets[at * targets.len() / count]).enumerate() {
            let mut samples = Vec::new();
            for host in &hosts {
                samples.push(sampler.sample(target, host, None).await?);
            }
            let shown = samples.iter().find(|sample| sample.is_real());
            let route = match declared.contains(pattern) {
                true => pattern.clone(),
                false => routes::corrected(pattern, target, |text| shown.is_none_or(|shown| looks_up(shown, text))),
            };
            let is_for_members = route != *pattern || shown.is_none() || at % count.div_ceil(MOST_WITH_LOGIN) == 0;
            for host in hosts.iter().filter(|_| members.is_some() && is_for_members) {
                samples.push(sampler.sample(target, host, members).await?);
            }
            survey.entry(route).or_default().extend(samples);
            done += 1;
            sampler.harness.advance(done, total);
        }
    }
    let finished = Timestamp::now();
    for (pattern, samples) in &mut survey {
        if let Some(target) = made_up_target(pattern, &samples[0].target) {
            for host in &hosts {
                samples.push(Sample { made_up: true, ..sampler.sample(&target, host, None).await? });
            }
        }
        samples.iter_mut().for_each(|sample| sample.parameters = pattern.matches(&sample.target).unwrap_or_default());
        let shuffled =
            samples.iter_mut().filter(|sample| is_random(pattern) && sample.is_strangers() && sample.is_real());
        for sample in shuffled {
            for _ in 0..RANDOM_RENDERS {
                sample.again.push(site.root.stranger().asking(&sample.variant).view(&sample.target).await?);
            }
        }
    }
    render_later(sampler.harness, &mut survey, members, finished).await?;
    Ok(survey)
}

/// The cookies that the login page gives to each of two strangers.
pub async fn login_cookies(site: &Site) -> Result<Vec<Vec<SetCookie>>> {
    let mut given = Vec::new();
    for login in site.login.iter().cycle().take(2) {
        given.push(site.root.stranger().view(&login.page).await?.cookies);
    }
    Ok(given)
}

/// Renders some pages once more, when any clock in them has moved: one of each route a second later, and those that may
/// show the minute when that has turned.
async fn render_later(
    harness: &Harness<'_>,
    survey: &mut Survey,
    members: Option<&[Visitor; 2]>,
    finished: Timestamp,
) -> Result<()> {
    let (mut due, mut chosen) = (finished + CLOCK_TICK, Vec::new());
    for samples in survey.values_mut() {
        let pages = samples.iter_mut().filter(|sample| sample.page.status == 200);
        let (strangers, others): (Vec<_>, Vec<_>) = pages.partition(|sample| sample.is_strangers());
        for own in [strangers, others] {
            let mut clocks = 0;
            for (at, sample) in own.into_iter().enumerate() {
                let tick = (clocks < MOST_CLOCKS).then(|| clock::next_tick(&sample.page)).flatten();
                (due, clocks) = (due.max(tick.unwrap_or(due)), clocks + usize::from(tick.is_some()));
                chosen.extend((at == 0 || tick.is_some()).then_some(sample));
            }
        }
    }
    let wait = Duration::try_from(due.duration_since(Timestamp::now())).unwrap_or_default();
    if wait > 2 * CLOCK_TICK {
        harness
            .progress
            .say(&format!("Waiting {} s, to see whether the times in some pages follow the clock", wait.as_secs()));
    }
    tokio::time::sleep(wait).await;
    for sample in chosen {
        let member = members.filter(|_| sample.audience == Audience::Member).map(|[one, _]| one.clone());
        let visitor = member.unwrap_or_else(|| harness.site.root.stranger());
        sample.again.push(visitor.asking(&sample.variant).view(&sample.target).await?);
    }
    Ok(())
}

/// A URL of the route whose last parameter is unlikely to name anything.
fn made_up_target(pattern: &Pattern, example: &str) -> Option<String> {
    let (mut values, last) = (pattern.matches(example)?, pattern.parameters().last()?);
    let is_number = values.get(last)?.bytes().all(|byte| byte.is_ascii_digit());
    values.insert(last.to_owned(), if is_number { "987654321" } else { "rowfresh-absent" }.to_owned());
    pattern.spell(&values)
}

/// Whether a part of a page's URL turns up in its queries, as far as can be told. `/admin/users` and `/admin/orders`
/// only look like one route.
fn looks_up(sample: &Sample, text: &str) -> bool {
    let Some(trace) = &sample.trace else { return true };
    let text = text.to_lowercase();
    !text.is_ascii() || ["'#'", "/#'", "/#/"].iter().any(|form| trace.text.contains(&form.replace('#', &text)))
}
