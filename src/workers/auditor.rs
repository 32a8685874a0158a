//! Renders a sample of shared hits again, to measure staleness and to heal what the binlog cannot see.

use std::{sync::Arc, time::Duration};

use crate::{
    audits::{Audits, Verdict},
    fill::render_digest,
    request::{Sample, Sampler},
    setup::{CurrentSetup, Setup},
};

/// Rests for `interval`, audits the next hit, and so on. Shadow mode compares every hit already.
pub async fn run(setup: Arc<CurrentSetup>, sampler: Arc<Sampler>, audits: Arc<Audits>, interval: Duration) {
    loop {
        tokio::time::sleep(interval).await;
        let sample = sampler.next_hit().await;
        let setup = setup.load_full();
        if sample.page.generation == setup.generation && !setup.shadow {
            let verdict = audit(&setup, &audits, &sample).await.unwrap_or(Verdict::Undecided);
            audits.conclude(&setup, &sample.page, verdict);
        }
    }
}

/// A page counts as changed only if two new renders agree with each other and not with it.
async fn audit(setup: &Setup, audits: &Audits, Sample { page, request }: &Sample) -> Option<Verdict> {
    let fresh = render_digest(setup, page, request).await?;
    if fresh == page.digest {
        return Some(Verdict::Fresh);
    }
    (render_digest(setup, page, request).await? == fresh).then_some(())?;
    Some(audits.judge_difference(page).await)
}
