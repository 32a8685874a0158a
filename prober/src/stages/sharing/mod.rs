//! Who may share each route's pages, from the verdicts of the stages before, and which subjects that leaves to probe.

mod frame;
mod marking;
mod members;

use std::collections::BTreeSet;

use mapping::{Anonymous, Pattern, Route, Session};

use crate::{
    model::{
        cookies::Cookies,
        fault::Fault,
        masking::Masking,
        sample::{Sample, Survey},
        shareable::{Shareable, Variants, Varied, Verdicts},
        subject::Subject,
    },
    staging::layout::Layout,
};

/// What the decision rests on, besides the verdicts on strangers' pages.
pub struct Terms<'t> {
    pub layout: &'t Layout,
    pub cookies: &'t Cookies,
    /// The cookies that members get anew with each page, while the old value goes on working.
    pub renewed: &'t BTreeSet<String>,
    /// The owner's `--share-verified` and `--share-forms`.
    pub shares_verified: bool,
    pub shares_forms: bool,
}

/// The survey, judged.
pub struct Sharing<'a> {
    /// Every route of the mapping, still without its dependencies.
    pub routes: Vec<Route>,
    /// What to probe for those. A route's strangers come before its members.
    pub subjects: Vec<Subject<'a>>,
}

/// A route's strangers' pages, if they can be shared.
type Public<'a> = Result<(&'a Shareable<'a>, &'a Varied), &'a Fault>;

pub fn run<'a>(
    survey: &'a Survey,
    verdicts: &'a Verdicts<'a>,
    variants: &'a Variants<'a>,
    terms: &Terms,
) -> Sharing<'a> {
    let mut sharing = Sharing { routes: Vec::new(), subjects: Vec::new() };
    for (pattern, samples) in survey {
        let public = verdicts[pattern].as_ref().and_then(|shareable| Ok((shareable, variants[pattern].as_ref()?)));
        let (route, subjects) = decide(pattern, samples, public, terms);
        sharing.routes.push(route);
        sharing.subjects.extend(subjects);
    }
    sharing
}

fn decide<'a>(
    pattern: &Pattern,
    samples: &'a [Sample],
    public: Public<'a>,
    terms: &Terms,
) -> (Route, Vec<Subject<'a>>) {
    let (mut route, mut subjects, mut why) = (Route::new(pattern.clone()), Vec::new(), Vec::new());
    match public {
        Ok((shareable, varied)) => {
            describe(&mut route, shareable, varied, terms);
            why.extend(marking::of_strangers(&shareable.samples, route.blank_session, terms));
            let all = shareable.samples.iter().copied().chain(&varied.samples).collect();
            subjects.push(Subject::new(pattern, all, varied.masking.clone(), false));
        }
        Err(fault) => why.push(format!("without a login, it {fault}")),
    }
    let has_members = samples.iter().any(|sample| !sample.is_strangers());
    if has_members && !route.random && !matches!(public, Err(Fault::OnlyWrites(_) | Fault::FollowsAddress(_))) {
        let shared = public.ok().map(|(_, varied)| &varied.masking);
        match members::judge(samples, shared.cloned().unwrap_or_default(), terms) {
            Ok((own, masking)) => {
                let is_same = shared.is_some_and(|shared| members::see_the_public_pages(samples, shared));
                route.session = if is_same { Session::Same } else { Session::Personal };
                route.lifetime = route.lifetime.or(masking.lifetime.filter(|_| shared.is_none()));
                let mark = marking::of_members(&own, terms).filter(|_| !is_same);
                let mut subject = Subject::new(pattern, own, masking, !is_same);
                subject.is_marked = mark.is_some();
                why.extend(mark);
                subjects.push(subject);
            }
            Err(fault) => why.push(format!("with a login, it {}", fault.in_private())),
        }
    }
    route.why = (!why.is_empty()).then(|| why.join("; "));
    (route, subjects)
}

/// Records how strangers share a route. A member's masks may spell out a person's data, and stay out of the mapping.
fn describe(route: &mut Route, shareable: &Shareable, varied: &Varied, terms: &Terms) {
    let Masking { masks, tokens, lifetime, .. } = &varied.masking;
    let sets_cookie = shareable.samples.iter().any(|sample| sample.is_real() && !sample.page.cookies.is_empty());
    route.anonymous = if terms.shares_verified { Anonymous::Verified } else { Anonymous::Shared };
    route.blank_session = terms.shares_forms && (sets_cookie || !tokens.is_empty());
    route.random = varied.masking.is_random();
    route.ages = shareable.masking.lifetime.is_some()
        && !shareable.masking.has_other_clock
        && *lifetime == shareable.masking.lifetime;
    route.frame = Some(frame::of(&shareable.samples, &varied.samples));
    (route.masks, route.lifetime, route.varies) = (masks.clone(), *lifetime, varied.varies.clone());
}
