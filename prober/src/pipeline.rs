//! From a list of pages to a mapping, while the journal is open: the [stages](crate::stages) in their order.
//!
//! A stage's arguments are all that it needs of the stages before it, and no stage alters another's result.

use std::{cmp::Reverse, collections::BTreeSet};

use mapping::{Mapping, Pattern};

use crate::{
    discovery::Pages,
    error::{Result, RunError},
    harness::{Harness, probe, sampler::Sampler, scope::Scopes, tracer::Tracer},
    model::{cookies::Cookies, findings::Findings, profile::Profile, subject::Subject},
    options::Probing,
    stages::{
        assemble::{self, Results, Visitors},
        browsing::{self, Browsed},
        columns, consent, constants, family, generalize, indexes, keys, pooling, recheck, renewal, rows,
        sharing::{self, Sharing, Terms},
        steadiness, survey, trails, unseen, variants,
    },
};

/// Runs every stage.
pub async fn run(harness: &mut Harness<'_>, pages: Pages, options: &Probing) -> Result<Mapping> {
    let (site, layout) = (harness.site, harness.layout);

    // Observe. The log goes on after the logins, so that no password is logged, and before any other request, since a
    // statement that was prepared with the log off is logged without its values.
    let members = match &site.login {
        Some(login) => Some([login.enter(&site.root).await?, login.enter(&site.root).await?]),
        None => None,
    };
    let of_login = members.iter().flatten().flat_map(|member| member.cookies().into_keys()).collect();
    let mut tracer = Tracer::start(harness).await?;
    for (login, member) in site.login.iter().cycle().zip(members.iter().flatten()) {
        login.take_steps(member).await?;
    }
    let discovered = pages.discover(&options.sources, &site.root).await?;
    let (urls, is_random) = (&discovered.urls, |route: &Pattern| options.is_random(route));
    harness.progress.begin(&format!("Surveying {} routes", urls.len()), 0.2);
    let mut sampler = Sampler::new(harness, &mut tracer);
    let survey = survey::run(&mut sampler, members.as_ref(), urls, &options.sources.routes, is_random).await?;
    options.check_random_routes(survey.keys())?;
    let cookies = Cookies::of(&survey, &survey::login_cookies(site).await?, &options.dropped_cookies);
    let renewed = match &members {
        Some([member, _]) => renewal::run(&survey, member, &of_login).await?,
        None => BTreeSet::new(),
    };

    // Decide who may share each route. That gives the subjects, whose dependencies the rest finds.
    let steady = steadiness::run(&survey, &cookies, layout, is_random);
    let Browsed { verdicts, blank_pages } = browsing::run(site, &survey, &steady, &cookies).await?;
    let (shares_forms, shares_verified) = (options.share_forms, options.share_verified);
    let verdicts = if shares_forms { verdicts } else { consent::withhold(verdicts, urls) };
    if let Some(offer) = consent::offer(&verdicts) {
        sampler.harness.progress.say(&offer);
    }
    sampler.harness.stop.allow_finish();
    sampler.harness.progress.begin("Varying the requests", 0.45);
    let variants = variants::run(&mut sampler, &verdicts, &discovered.visits, &cookies, shares_forms).await?;
    let examples = keys::examples(harness).await?;
    harness.undo().await?;
    let terms = Terms { layout, cookies: &cookies, renewed: &renewed, shares_verified, shares_forms };
    let Sharing { routes, subjects } = sharing::run(&survey, &verdicts, &variants, &terms);
    if subjects.is_empty() {
        return Err(RunError::NothingStorable(routes));
    }

    // Work out what any page of a subject reads.
    harness.progress.begin("Telling constants from data", 0.5);
    let narrowable = Vec::from_iter(subjects.iter().filter(|subject| subject.is_narrowable()));
    let scopes = Scopes::choose(harness, &narrowable).await?;
    let constants = constants::run(harness, &mut tracer, &scopes, &subjects).await?;
    let families = family::run(harness, &mut tracer, &scopes, &narrowable).await?;
    let footprints = pooling::run(harness, &mut tracer, &narrowable).await?;
    tracer.stop(harness).await?;
    let resets = site.reset.is_some();
    let profiles = generalize::run(&subjects, &constants, families, layout, resets);

    // Narrow those reads to what the pages use.
    let select = |wanted: fn(&Subject) -> bool| -> Vec<&Profile> {
        let mut chosen = Vec::from_iter(profiles.iter().filter(|profile| wanted(profile.subject)));
        chosen.sort_by_key(|profile| Reverse(discovered.visits.get(&profile.subject.route)));
        chosen
    };
    let narrowable = select(|subject| subject.is_narrowable());
    harness.progress.begin("Probing columns", 0.75);
    let prunable = select(|subject| subject.is_prunable());
    let (prunable, _) = probe::steady_and_restless(harness, &prunable, probe::Pages::all_of).await?;
    let columns = columns::run(harness, &scopes, &[&narrowable[..], &prunable].concat(), &constants).await?;
    harness.progress.begin("Probing keys", 0.88);
    let keys = keys::run(harness, &scopes, &narrowable, &prunable, &examples).await?;
    harness.progress.begin("Confirming row filters", 0.91);
    let insertions = rows::insertions(harness, &scopes, &narrowable).await?;
    let narrowed = Findings::merge([columns, keys, insertions]);
    let deletions = rows::deletions(harness, &scopes, &narrowable, &narrowed).await?;
    let narrowed = Findings::merge([narrowed, deletions]);
    harness.progress.begin("Probing single fetches", 0.96);
    // A trail is of one request's statements, and the tap can follow it only on one connection.
    let holds_connection = |Profile { subject, .. }: &&Profile| {
        footprints.get(&subject.route).is_some_and(|footprint| footprint.opener.is_some())
            || subject.samples.iter().all(|sample| sample.connects_itself())
    };
    let holding = Vec::from_iter(narrowable.iter().copied().filter(holds_connection));
    let trails = trails::run(harness, &scopes, &holding, &constants, &narrowed).await?;

    // Add what reaches a page without a read in the log.
    let untraced = select(|subject| subject.untraced && !subject.is_members());
    let personal = select(|subject| subject.personal);
    let mut findings = vec![narrowed, trails, indexes::run(&subjects, layout)];
    for (stage, profiles) in [("Probing what the log did not show", untraced), ("Probing the login", personal)] {
        if !profiles.is_empty() {
            harness.progress.begin(stage, 0.98);
            findings.push(unseen::run(harness, &profiles).await?);
        }
    }

    let visitors = Visitors {
        cookies: &cookies,
        members: members.as_ref().map_or(&[], |both| both),
        of_login: &of_login,
        renewed: &renewed,
        blank_pages: &blank_pages,
        shares_forms,
        dropped: &options.dropped_cookies,
    };
    let results = Results {
        layout,
        left_out: discovered.note_for(&Vec::from_iter(survey.keys().cloned())),
        hosts: site.root.hosts(),
        visitors,
        variants: &variants,
        survey: &survey,
        scopes: &scopes,
        profiles: &profiles,
        findings: Findings::merge(findings),
        restless: recheck::run(harness, &subjects).await?,
        resets,
        footprints,
        unfinished: (harness.has_run_out() || harness.stop.is_asked()).then(|| harness.memory.facts().clone()),
    };
    assemble::run(routes, results)
}
