//! Which classes of an input give the same pages?

use super::{
    inputs::Candidate,
    outcome::{Asker, Outcome},
};
use crate::{error::Result, model::sample::Sample, visitor::Setting};

/// The most groups of one input. Each costs probes, and a class beyond them is still served rightly, as unprobed.
const MOST_GROUPS: usize = 7;
/// How many other languages follow one that is tested for deciding the page.
const RIVALS: usize = 2;

/// Classes that gave the same outcome on each witness.
struct Group {
    classes: Vec<String>,
    outcomes: Vec<Outcome>,
}

/// The groups of an input's classes. The plain request's class comes first in the first.
pub async fn of(
    asker: &mut Asker<'_, '_, '_>,
    witnesses: &[&Sample],
    candidate: &Candidate,
) -> Result<Vec<Vec<String>>> {
    let mut groups =
        vec![Group { classes: vec![candidate.plain_class()], outcomes: outcomes(asker, witnesses, &[]).await? }];
    for class in &candidate.classes {
        let outcomes = outcomes(asker, witnesses, &[candidate.setting(class)]).await?;
        let is_full = groups.len() == MOST_GROUPS;
        match groups.iter_mut().find(|group| group.outcomes == outcomes) {
            Some(group) => group.classes.push(class.clone()),
            None if is_full => break,
            None => groups.push(Group { classes: vec![class.clone()], outcomes }),
        }
    }
    if candidate.is_language() {
        keep_deciding_tags(asker, witnesses, candidate, &mut groups).await?;
    }
    Ok(groups.into_iter().map(|group| group.classes).filter(|classes| !classes.is_empty()).collect())
}

/// A language that the application lacks gives the default page alone, but another when a second language follows it.
/// Such a tag is taken out, and one that leads its group is replaced by the whole value that was sent.
async fn keep_deciding_tags(
    asker: &mut Asker<'_, '_, '_>,
    witnesses: &[&Sample],
    candidate: &Candidate,
    groups: &mut [Group],
) -> Result<()> {
    let is_tag = |class: &&String| !class.is_empty() && !class.contains(',');
    let leaders = Vec::from_iter(groups.iter().map(|group| group.classes.iter().find(is_tag).cloned()));
    for (at, group) in groups.iter_mut().enumerate() {
        let rivals = leaders.iter().enumerate().filter(|(other, _)| *other != at).flat_map(|(_, tag)| tag).take(RIVALS);
        let rivals: String =
            rivals.map(|tag| format!(",{tag};q=0.8,{};q=0.7", tag.split('-').next().unwrap_or(tag))).collect();
        for (place, class) in std::mem::take(&mut group.classes).into_iter().enumerate() {
            let whole = candidate.input.example(&class).unwrap_or_default();
            let followed = [(candidate.input.clone(), Some(format!("{whole}{rivals}")))];
            if !is_tag(&&class) || outcomes(asker, witnesses, &followed).await? == group.outcomes {
                group.classes.push(class);
            } else if place == 0 && whole != class {
                group.classes.push(whole);
            }
        }
    }
    Ok(())
}

/// What comes of each witness with these settings.
pub async fn outcomes(
    asker: &mut Asker<'_, '_, '_>,
    witnesses: &[&Sample],
    settings: &[Setting],
) -> Result<Vec<Outcome>> {
    let mut all = Vec::new();
    for witness in witnesses {
        all.push(asker.outcome(witness, settings).await?);
    }
    Ok(all)
}
