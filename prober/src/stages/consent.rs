//! Which routes may be shared without `--share-forms`, and how many pages would it add?

use crate::{
    discovery::Urls,
    model::{
        fault::{Fault, pages},
        shareable::Verdicts,
    },
};

/// The verdicts, with a fault for each route that hands something to every stranger.
pub fn withhold<'a>(verdicts: Verdicts<'a>, urls: &Urls) -> Verdicts<'a> {
    let judged = verdicts.into_iter().map(|(route, verdict)| {
        let verdict = verdict.and_then(|mut shareable| {
            let Some(handout) = shareable.handout.take() else { return Ok(shareable) };
            let count = urls.values().flatten().filter(|target| route.matches(target).is_some()).count();
            Err(Fault::NeedsConsent { handout, count })
        });
        (route, verdict)
    });
    judged.collect()
}

/// What to tell the owner, if the flag would add a page.
pub fn offer(verdicts: &Verdicts) -> Option<String> {
    let counts = verdicts.values().filter_map(|verdict| match verdict {
        Err(Fault::NeedsConsent { count, .. }) => Some(*count),
        _ => None,
    });
    let count = counts.reduce(|all, count| all + count)?;
    Some(format!(
        "--share-forms would add {}, on which every stranger is given a blank session or a token.",
        pages(count)
    ))
}
