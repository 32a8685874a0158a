//! Renders a sample of shared hits again. That measures staleness, heals what the binlog cannot see, and goes on
//! testing the cookies and headers that are left out of keys.

use std::{slice, sync::Arc, time::Duration};

use mapping::{differ_by_clock, masked};

use crate::{
    audits::{Audits, Verdict},
    fill::{render_again, with_extras},
    request::{Sample, Sampler},
    setup::{CurrentSetup, Setup},
    site::Extra,
};

/// The most extras of one request that are tried one by one.
const MOST_SUSPECTS: usize = 16;

/// Rests for `interval`, audits the next hit, and so on. Shadow mode compares every hit already.
pub async fn run(setup: Arc<CurrentSetup>, sampler: Arc<Sampler>, audits: Arc<Audits>, interval: Duration) {
    loop {
        tokio::time::sleep(interval).await;
        let sample = sampler.next_hit().await;
        let setup = setup.load_full();
        let Sample { page, .. } = &sample;
        let is_comparable = || !setup.site.route(page.route).random && !inputs::kinds::is_action(&page.key.target);
        if page.generation == setup.generation && !setup.shadow && is_comparable() {
            let verdict = audit(&setup, &audits, &sample).await.unwrap_or(Verdict::Undecided);
            audits.conclude(&setup, &sample.page, verdict);
        }
    }
}

/// The first render has all that the visitor sent, so that one render is enough for a page that is right.
async fn audit(setup: &Setup, audits: &Audits, sample: &Sample) -> Option<Verdict> {
    let Sample { page, request, left_out } = sample;
    let with = async |extras: &[Extra]| {
        let (key, headers) = with_extras(&page.key, request, extras);
        render_again(setup, Some(page.route), &key, &headers).await
    };
    let as_sent = with(left_out).await?;
    if as_sent.digest == page.digest {
        return Some(Verdict::Fresh);
    }
    let plain = with(&[]).await?;
    if plain.digest == page.digest {
        for extra in left_out.iter().take(MOST_SUSPECTS) {
            let differs = async || Some(with(slice::from_ref(extra)).await?.digest != page.digest);
            if differs().await? && differs().await? && with(&[]).await?.digest == page.digest {
                return Some(Verdict::Misjudged(extra.clone()));
            }
        }
        return None;
    }
    // The page counts as changed only if two new renders agree with each other.
    let again = if left_out.is_empty() { as_sent } else { with(&[]).await? };
    (again.digest == plain.digest).then_some(())?;
    let masks = &setup.site.route(page.route).masks;
    Some(match audits.judge_difference(page).await {
        Verdict::Stale if differ_by_clock(&masked(&page.body.bytes, masks), &masked(&plain.body, masks)) => {
            Verdict::Clock
        }
        verdict => verdict,
    })
}
