//! Which headers and cookies select a route's page, and what does each variant read?

mod groups;
mod inputs;
mod outcome;
mod referrers;
mod screening;

use std::{cmp::Reverse, collections::BTreeSet};

use mapping::{
    known,
    variation::{Input, Variation},
};

use self::{
    inputs::{Candidate, Role},
    outcome::Asker,
    referrers::Referrers,
    screening::Cause,
};
use crate::{
    discovery::Visits,
    error::{Result, RunError},
    harness::sampler::Sampler,
    model::{
        cookies::Cookies,
        fault::Fault,
        masking::{Masking, Order},
        sample::Sample,
        shareable::{STORED, Shareable, Variants, Varied, Verdicts},
        subject::richest,
    },
    noise::{self, clock},
    visitor::Setting,
};

/// How many URLs are sampled of a variant that makes other queries than the plain page.
const WITH_OWN_QUERIES: usize = 4;
/// The most masks that one variant may add to its route's.
const MOST_MORE_MASKS: usize = 4;
/// The most pairs of inputs that are sampled together.
const MOST_PAIRS: usize = 6;

/// Varies the requests for each shareable route, the most visited first. `shares_forms` is the owner's consent to tokens and sessions.
pub async fn run<'a>(
    sampler: &mut Sampler<'_, '_>,
    verdicts: &Verdicts<'a>,
    visits: &Visits,
    cookies: &Cookies,
    shares_forms: bool,
) -> Result<Variants<'a>> {
    let (mut variants, referrers) = (Variants::new(), Referrers::of(verdicts, sampler.harness.site.root.host()));
    let mut routes =
        Vec::from_iter(verdicts.iter().filter_map(|(route, verdict)| Some((*route, verdict.as_ref().ok()?))));
    routes.sort_by_key(|(route, _)| Reverse(visits.get(route)));
    for (done, &(route, shareable)) in routes.iter().enumerate() {
        sampler.harness.advance(done, routes.len());
        let mut found = match done > 0 && sampler.harness.stop.is_asked() {
            true => Err(Fault::Interrupted),
            false => vary(&mut Asker::new(sampler, shareable, cookies), &referrers, shares_forms).await?,
        };
        for sample in found.iter_mut().flat_map(|varied| &mut varied.samples) {
            sample.parameters = route.matches(&sample.target).unwrap_or_default();
        }
        variants.insert(route, found);
    }
    lend_to_random_routes(&mut variants);
    Ok(variants)
}

async fn vary(
    asker: &mut Asker<'_, '_, '_>,
    referrers: &Referrers<'_>,
    shares_forms: bool,
) -> Result<std::result::Result<Varied, Fault>> {
    let route = asker.route;
    let candidates = inputs::of(&asker.sampler.harness.site.root, &route.samples, asker.cookies, referrers.examples());
    let witnesses = richest_of_each_host(route, 1);
    let movers = screening::run(asker, &witnesses, &candidates).await?;
    let mut moving = candidates.iter().filter(|candidate| movers.contains_key(&candidate.input));
    if let Some(Candidate { input: Input::Header(name), .. }) = moving.find(|candidate| candidate.role == Role::Address)
    {
        return Ok(Err(Fault::FollowsAddress(name.clone())));
    }
    let shows_campaigns = shows_campaigns(asker).await?;
    let mut varied =
        Varied { varies: Vec::new(), samples: Vec::new(), masking: route.masking.clone(), shows_campaigns };
    let mut examples = Vec::<Setting>::new();
    for candidate in &candidates {
        let (plain, is_listed) = (candidate.plain_class(), candidate.role == Role::Listed);
        let found = match movers.get(&candidate.input) {
            Some(Cause::Alone) if is_listed => groups::of(asker, &witnesses, candidate).await?,
            Some(Cause::Alone) if candidate.role == Role::Referrer => {
                referrers.groups(asker, &witnesses, candidate).await?
            }
            Some(_) => Vec::new(),
            None if candidate.is_declared => {
                vec![[plain].into_iter().chain(candidate.classes.iter().filter(|_| is_listed).cloned()).collect()]
            }
            None => continue,
        };
        let mut groups = Vec::new();
        for (at, classes) in found.into_iter().enumerate() {
            let setting = candidate.setting(&classes[0]);
            if at > 0 {
                let samples = sample(asker, &witnesses, std::slice::from_ref(&setting)).await?;
                match admit(&mut varied, samples, asker, shares_forms) {
                    Ok(true) => examples.extend((groups.len() == 1).then_some(setting)),
                    Ok(false) => continue,
                    Err(fault) => return Ok(Err(fault)),
                }
            }
            groups.push(classes);
        }
        varied.varies.push(Variation { input: candidate.input.clone(), groups });
    }
    // A phone in German may read what neither a phone nor German does.
    let pairs = examples
        .iter()
        .enumerate()
        .flat_map(|(at, one)| examples[..at].iter().map(move |other| [one.clone(), other.clone()]));
    for pair in Vec::from_iter(pairs.take(MOST_PAIRS)) {
        let samples = sample(asker, &witnesses, &pair).await?;
        if let Err(fault) = admit(&mut varied, samples, asker, shares_forms) {
            return Ok(Err(fault));
        }
    }
    Ok(Ok(varied))
}

fn richest_of_each_host<'r>(route: &Shareable<'r>, fewest: usize) -> Vec<&'r Sample> {
    let hosts = BTreeSet::from_iter(route.samples.iter().map(|sample| &sample.variant));
    let of_host = |host| Vec::from_iter(route.samples.iter().copied().filter(|sample| &sample.variant == host));
    hosts.into_iter().flat_map(|host| richest(&of_host(host), fewest)).collect()
}

/// Samples of one variant: at the witnesses' URLs, and at some more if it makes queries of its own.
async fn sample(asker: &mut Asker<'_, '_, '_>, witnesses: &[&Sample], settings: &[Setting]) -> Result<Vec<Sample>> {
    let reads = |sample: &Sample| {
        BTreeSet::from_iter(sample.reads().filter(|(_, seen)| !seen.cold).map(|(read, _)| read.clone()))
    };
    let (mut samples, mut has_own_queries) = (Vec::<Sample>::new(), false);
    let more = richest_of_each_host(asker.route, WITH_OWN_QUERIES);
    for (at, plain) in witnesses.iter().chain(&more).enumerate() {
        let variant = plain.variant.with(settings);
        let is_taken = samples.iter().any(|taken| taken.target == plain.target && taken.variant == variant);
        if is_taken || (at >= witnesses.len() && !has_own_queries) {
            continue;
        }
        let sample = match asker.sampler.sample(&plain.target, &variant, None).await {
            Err(RunError::Visit(_)) => return Ok(Vec::new()),
            sample => sample?,
        };
        has_own_queries |= !reads(&sample).is_subset(&reads(plain));
        samples.push(sample);
    }
    Ok(samples)
}

/// Adds a variant's samples, and says whether the route's dependencies will then cover it. A variant that would hand
/// one visitor's token to others spoils the route, since the server stores unlisted variants too.
fn admit(
    varied: &mut Varied,
    mut samples: Vec<Sample>,
    asker: &Asker,
    shares_forms: bool,
) -> std::result::Result<bool, Fault> {
    let (route, cookies) = (asker.route, asker.cookies);
    samples
        .retain(|sample| STORED.contains(&sample.page.status) && cookies.allow(&sample.page, route.handout.is_some()));
    let mut masking = varied.masking.clone();
    if !masking.is_random() {
        match noise::learn_all(&mut masking, &Vec::from_iter(&samples)) {
            Err(Fault::Unsteady(_)) => return Ok(false),
            learnt => learnt?,
        }
    }
    if let Some(place) = masking.tokens.get(varied.masking.tokens.len()).filter(|_| !shares_forms) {
        let handout = format!("has a variant that holds a new token in `{}`", place.name);
        return Err(Fault::NeedsConsent {
            handout,
            count: route.samples.iter().filter(|sample| sample.is_real()).count(),
        });
    }
    samples.iter().try_for_each(|sample| cookies.check_hidden(&sample.page, &masking))?;
    let is_covered = !samples.is_empty()
        && masking.masks.len() <= varied.masking.masks.len() + MOST_MORE_MASKS
        && !samples.iter().any(|sample| has_unmasked_ages(sample, route, &masking));
    varied.masking.tokens = masking.tokens.clone();
    if is_covered {
        varied.masking = masking;
        varied.samples.extend(samples);
    }
    Ok(is_covered)
}

/// Whether a variant has its plain page's ages in another language. Those would move during the probes.
fn has_unmasked_ages(sample: &Sample, route: &Shareable, masking: &Masking) -> bool {
    let plain =
        route.samples.iter().find(|plain| plain.target == sample.target && plain.variant.host == sample.variant.host);
    let is_translated = sample.variant.settings.contains_key(&Input::Header("accept-language".into()));
    let ages = |sample: &Sample| clock::ages(&sample.page.body).len();
    masking.lifetime.is_some() && is_translated && plain.is_some_and(|plain| ages(sample) < ages(plain))
}

/// Whether a page changes when its URL has the well-known campaign parameters.
async fn shows_campaigns(asker: &Asker<'_, '_, '_>) -> Result<bool> {
    let (sample, masking) = (richest_of_each_host(asker.route, 1)[0], &asker.route.masking);
    let pairs = known::PARAMETERS.iter().map(|name| format!("{}=x", name.replace('*', "source")));
    let (mark, query) = (if sample.target.contains('?') { '&' } else { '?' }, Vec::from_iter(pairs).join("&"));
    let stranger = || asker.sampler.harness.site.root.stranger().asking(&sample.variant);
    let Ok(page) = stranger().view(&format!("{}{mark}{query}", sample.target)).await else { return Ok(true) };
    Ok(!masking.show_the_same(&page, &sample.page)
        && !masking.show_the_same(&page, &stranger().view(&sample.target).await?))
}

/// A route whose words are drawn at random shows no move. It is keyed by whatever moved another route.
fn lend_to_random_routes(variants: &mut Variants) {
    let found = variants
        .values()
        .flatten()
        .flat_map(|varied| &varied.varies)
        .filter(|each| each.groups.len() != 1 || each.input.is_referrer());
    let inputs = BTreeSet::from_iter(found.map(|variation| variation.input.clone()));
    for varied in variants.values_mut().flatten().filter(|varied| varied.masking.order == Order::Drawn) {
        varied.varies.retain(|variation| !inputs.contains(&variation.input));
        varied.varies.extend(inputs.iter().map(|input| Variation { input: input.clone(), groups: Vec::new() }));
    }
}
