//! From a list of pages to a mapping, while the journal is open: the [stages](crate::stages) in their order.
//!
//! A stage's arguments are all that it needs of the stages before it, and no stage alters another's result.

use mapping::Mapping;

use crate::{
    discovery::Pages,
    error::{Result, RunError},
    harness::{Harness, scope::Scopes, tracer::Tracer},
    model::{findings::Findings, profile::Profile, subject::Subject},
    options::Probing,
    stages::{
        assemble::{self, Results},
        columns, constants, family, generalize, keys, recheck, rows,
        sharing::{self, Sharing},
        survey, unseen,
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
    let mut tracer = Tracer::start(harness).await?;
    for (login, member) in site.login.iter().cycle().zip(members.iter().flatten()) {
        login.take_steps(member).await?;
    }
    let discovered = pages.discover(&options.sources, &site.root).await?;
    harness.announce(&format!("Surveying {} routes", discovered.urls.len()));
    let survey = survey::run(harness, &mut tracer, members.as_ref(), &discovered.urls, &options.sources.routes).await?;
    let examples = keys::examples(harness).await?;
    harness.undo().await?;

    // Decide who may share each route. That gives the subjects, whose dependencies the rest finds.
    let Sharing { routes, subjects } = sharing::run(&survey, layout, options.share_verified);
    if subjects.is_empty() {
        let why = routes.into_iter().find_map(|route| route.why).unwrap_or_default();
        return Err(RunError::NothingStorable { why });
    }

    // Work out what any page of a subject reads.
    harness.announce("Telling constants from data");
    let narrowable = Vec::from_iter(subjects.iter().filter(|subject| subject.is_narrowable()));
    let scopes = Scopes::choose(harness, &narrowable).await?;
    let constants = constants::run(harness, &mut tracer, &scopes, &subjects).await?;
    let families = family::run(harness, &mut tracer, &scopes, &narrowable).await?;
    tracer.stop(harness).await?;
    let resets = site.reset.is_some();
    let profiles = generalize::run(&subjects, &constants, families, layout, resets);

    // Narrow those reads to what the pages use.
    let narrowable = select(&profiles, |subject| subject.is_narrowable());
    harness.announce("Probing columns");
    let columns = columns::run(harness, &scopes, &narrowable, &constants).await?;
    harness.announce("Probing keys");
    let keys = keys::run(harness, &scopes, &narrowable, &examples).await?;
    harness.announce("Confirming row filters");
    let insertions = rows::insertions(harness, &scopes, &narrowable).await?;
    let narrowed = Findings::merge([columns, keys, insertions]);
    let deletions = rows::deletions(harness, &scopes, &narrowable, &narrowed).await?;

    // Add what reaches a page without a read in the log.
    let untraced = select(&profiles, |subject| subject.untraced && !subject.is_members());
    let personal = select(&profiles, |subject| subject.personal);
    let mut findings = vec![narrowed, deletions];
    for (stage, profiles) in [("Probing what the log did not show", untraced), ("Probing the login", personal)] {
        if !profiles.is_empty() {
            harness.announce(stage);
            findings.push(unseen::run(harness, &profiles).await?);
        }
    }

    let results = Results {
        layout,
        left_out: discovered.note_for(&Vec::from_iter(survey.keys().cloned())),
        members: members.as_ref().map_or(&[], |both| both),
        survey: &survey,
        scopes: &scopes,
        profiles: &profiles,
        findings: Findings::merge(findings),
        restless: recheck::run(harness, &subjects).await?,
        resets,
    };
    assemble::run(routes, results)
}

fn select<'p, 'a>(profiles: &'p [Profile<'a>], wanted: impl Fn(&Subject) -> bool) -> Vec<&'p Profile<'a>> {
    profiles.iter().filter(|profile| wanted(profile.subject)).collect()
}
