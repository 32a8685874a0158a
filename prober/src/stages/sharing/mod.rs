//! Who may share a route's pages, judged from the survey alone.

mod fault;
mod noise;

use mapping::{Anonymous, Mask, Pattern, Route, Session};
use reqwest::header::{CACHE_CONTROL, SET_COOKIE};

use self::fault::Fault;
use crate::{
    model::{
        sample::{Audience, Sample, Survey},
        subject::Subject,
    },
    staging::layout::Layout,
};

/// The statuses with which the server stores a mapped page.
const STORED: [u16; 6] = [200, 301, 302, 308, 404, 410];

/// The survey, judged.
pub struct Sharing<'a> {
    /// Every route of the mapping, still without its dependencies.
    pub routes: Vec<Route>,
    /// What to probe for those. A route's strangers come before its members.
    pub subjects: Vec<Subject<'a>>,
}

/// With `verified`, a page that strangers saw alike is shared even if it is marked `private` or `no-cache`.
pub fn run<'a>(survey: &'a Survey, layout: &Layout, verified: bool) -> Sharing<'a> {
    let classified = survey.iter().map(|(route, samples)| classify(route, samples, layout, verified));
    let (routes, subjects): (_, Vec<_>) = classified.unzip();
    Sharing { routes, subjects: subjects.into_iter().flatten().collect() }
}

fn classify<'a>(
    pattern: &Pattern,
    samples: &'a [Sample],
    layout: &Layout,
    verified: bool,
) -> (Route, Vec<Subject<'a>>) {
    let mut why = Vec::new();
    let mut judge = |audience: Audience, who: &str, masks: &mut Vec<Mask>| {
        let theirs = Vec::from_iter(samples.iter().filter(|sample| sample.audience == audience));
        let judged = (!theirs.is_empty()).then(|| storable(theirs, masks, layout))?;
        judged.inspect_err(|fault| why.push(format!("{who}, it {fault}"))).ok()
    };
    let mut masks = Vec::new();
    let public = judge(Audience::Stranger, "without a login", &mut masks);
    // A member's masks may spell out a person's data, so they stay out of the mapping.
    let mut private_masks = masks.clone();
    let personal = judge(Audience::Member, "with a login", &mut private_masks);
    let is_public = |sample: &Sample| {
        let is_like = |twin: &Sample| match STORED.contains(&twin.page.status) {
            true => [&sample.page]
                .into_iter()
                .chain(&sample.other_member)
                .all(|page| page.digest(&masks) == twin.page.digest(&masks)),
            false => twin.page.status == sample.page.status,
        };
        samples.iter().any(|twin| twin.audience == Audience::Stranger && twin.target == sample.target && is_like(twin))
    };
    let mut members = samples.iter().filter(|sample| sample.audience == Audience::Member);
    let session = match &personal {
        Some(_) if public.is_some() && members.all(is_public) => Session::Same,
        Some(_) => Session::Personal,
        None => Session::Never,
    };
    let anonymous = match public {
        Some(_) if verified => Anonymous::Verified,
        Some(_) => Anonymous::Shared,
        None => Anonymous::Never,
    };
    let members_differ = session == Session::Personal;
    for samples in [&public, &personal].into_iter().take(if members_differ { 2 } else { 1 }) {
        why.extend(samples.iter().flatten().find_map(|sample| marking(sample, verified)));
    }
    let subjects = [(public, masks.clone()), (personal, private_masks)].into_iter();
    let subjects = subjects.filter_map(|(samples, masks)| Some(Subject::new(pattern, samples?, masks, members_differ)));
    let subjects = subjects.collect();
    let (route, why) = (pattern.clone(), (!why.is_empty()).then(|| why.join("; ")));
    let masks = if anonymous == Anonymous::Never { Vec::new() } else { masks };
    let (lookup, depends, session_depends, unused, asks, evidence) = Default::default();
    (
        Route {
            anonymous,
            session,
            why,
            masks,
            lookup,
            depends,
            session_depends,
            unused,
            asks,
            evidence,
            ..Route::new(route)
        },
        subjects,
    )
}

/// The samples that the server could store. Another status spoils only its own URL; any other fault spoils the route.
fn storable<'a>(samples: Vec<&'a Sample>, masks: &mut Vec<Mask>, layout: &Layout) -> Result<Vec<&'a Sample>, Fault> {
    let sets_cookie = |sample: &Sample| sample.page.headers.contains_key(SET_COOKIE);
    let real = Vec::from_iter(samples.iter().filter(|sample| sample.is_real()));
    let Some(first) = real.first() else { return Err(Fault::Status(samples[0].page.status)) };
    if real.iter().any(|sample| sets_cookie(sample)) {
        return Err(Fault::SetsCookie);
    }
    // Other applications on the server are in the log too, but not during every page.
    let mut elsewhere = first.reads().filter(|(read, seen)| !seen.cached && !layout.tables.contains_key(&read.table));
    if let Some((read, _)) = elsewhere.find(|(read, _)| real.iter().all(|sample| sample.tables().contains(&read.table)))
    {
        return Err(Fault::Elsewhere(read.table.to_string()));
    }
    let stored = samples.iter().copied().filter(|sample| STORED.contains(&sample.page.status) && !sets_cookie(sample));
    let stored = Vec::from_iter(stored);
    for sample in &stored {
        sample.again.iter().try_for_each(|again| noise::learn(masks, &sample.page, again, false))?;
    }
    for sample in &stored {
        sample.other_member.iter().try_for_each(|other| noise::learn(masks, &sample.page, other, true))?;
    }
    Ok(stored)
}

/// Why the server will not store a page, if its `Cache-Control` forbids that.
fn marking(sample: &Sample, verified: bool) -> Option<String> {
    let lines = sample.page.headers.get_all(CACHE_CONTROL).iter().filter(|_| sample.is_real());
    let said = lines.map(|line| String::from_utf8_lossy(line.as_bytes()).to_lowercase()).collect::<String>();
    let marked = ["no-store", "no-cache", "private"].into_iter().find(|word| said.contains(word))?;
    match (marked, sample.audience == Audience::Member) {
        ("private", true) => None,
        (_, true) => Some(format!("with a login, it is marked {marked}")),
        ("no-store", false) => Some("without a login, it is marked no-store".into()),
        _ => (!verified).then(|| format!("without a login, it is marked {marked}; --share-verified would share it")),
    }
}
