//! Which inputs move a route at all? Many are changed at once, and a request is split only if its page moved.

use std::collections::{BTreeMap, BTreeSet};

use mapping::variation::Input;

use super::{
    inputs::{self, Candidate},
    outcome::{Asker, Outcome},
};
use crate::{error::Result, model::sample::Sample, visitor::Setting};

/// The inputs that moved a page.
pub type Movers = BTreeMap<Input, Cause>;

/// How an input moved a page.
#[derive(Clone, Copy)]
pub enum Cause {
    Alone,
    /// Only together with another input.
    Jointly,
}

/// Tries every class on each host. `pages` are the samples to take in turn.
pub async fn run(asker: &mut Asker<'_, '_, '_>, pages: &[&Sample], candidates: &[Candidate]) -> Result<Movers> {
    let mut movers = Movers::new();
    for host in BTreeSet::from_iter(pages.iter().map(|sample| &sample.variant)) {
        let own = pages.iter().copied().filter(|sample| sample.variant == *host);
        for (mut settings, sample) in
            inputs::rounds(candidates).into_iter().zip(Vec::from_iter(own).into_iter().cycle())
        {
            settings.retain(|(input, _)| !movers.contains_key(input));
            let surveyed = asker.surveyed(sample);
            let is_idle = format!("{:?}", (&sample.target, &sample.variant, &settings, &surveyed));
            if settings.is_empty() || asker.sampler.harness.memory.knows(&is_idle) {
                continue;
            }
            let seen = asker.outcome(sample, &settings).await?;
            if seen == surveyed {
                asker.sampler.harness.memory.learn(&is_idle);
                continue;
            }
            // The page may have changed by itself since the survey.
            let plain = asker.outcome(sample, &[]).await?;
            if seen != plain {
                for cause in causes(asker, sample, settings, &plain).await? {
                    let how = if cause.len() == 1 { Cause::Alone } else { Cause::Jointly };
                    movers.extend(cause.into_iter().map(|(input, _)| (input, how)));
                }
            }
        }
    }
    Ok(movers)
}

/// The smallest sets of these settings that move a page, and do so again while the plain page stays as it is.
async fn causes(
    asker: &mut Asker<'_, '_, '_>,
    sample: &Sample,
    settings: Vec<Setting>,
    plain: &Outcome,
) -> Result<Vec<Vec<Setting>>> {
    let (mut suspects, mut causes) = (vec![settings], Vec::new());
    while let Some(mut group) = suspects.pop() {
        let waiting = suspects.len();
        for half in group.chunks(group.len().div_ceil(2)).filter(|_| group.len() > 1) {
            if asker.outcome(sample, half).await? != *plain {
                suspects.push(half.to_vec());
            }
        }
        if suspects.len() > waiting || asker.outcome(sample, &group).await? == *plain {
            continue;
        }
        if asker.outcome(sample, &[]).await? != *plain {
            break;
        }
        // Neither half moves the page, so it takes a setting from each.
        for at in (0..group.len()).rev() {
            let rest = [&group[..at], &group[at + 1..]].concat();
            if rest.len() > 1 && asker.outcome(sample, &rest).await? != *plain {
                group = rest;
            }
        }
        causes.push(group);
    }
    Ok(causes)
}
