//! From which of the site's own pages may a visitor come, and still get the plain page?

use std::collections::BTreeMap;

use mapping::Pattern;

use super::{groups::outcomes, inputs::Candidate, outcome::Asker};
use crate::{
    error::Result,
    model::{sample::Sample, shareable::Verdicts},
};

/// The most routes that are tried as referrers, and the most pages of each.
const MOST_ROUTES: usize = 28;
const MOST_PAGES: usize = 4;

/// Some URLs of each shareable route.
pub struct Referrers<'a>(BTreeMap<&'a Pattern, Vec<String>>);

impl<'a> Referrers<'a> {
    /// Those of the routes with the most pages. `host` is the site's.
    pub fn of(verdicts: &Verdicts<'a>, host: &str) -> Self {
        let mut routes = Vec::from_iter(verdicts.iter().filter_map(|(route, verdict)| {
            let pages = verdict.as_ref().ok()?.samples.iter().filter(|sample| sample.is_real());
            Some((*route, Vec::from_iter(pages.map(|sample| format!("http://{host}{}", sample.target)))))
        }));
        routes.sort_by_key(|(_, urls)| std::cmp::Reverse(urls.len()));
        Self(routes.into_iter().take(MOST_ROUTES).collect())
    }

    /// One URL of each route.
    pub fn examples(&self) -> impl Iterator<Item = String> {
        self.0.values().filter_map(|urls| urls.first().cloned())
    }

    /// The groups of `Referer`: the plain one, with the routes that made no difference, or none if all did.
    pub async fn groups(
        &self,
        asker: &mut Asker<'_, '_, '_>,
        witnesses: &[&Sample],
        candidate: &Candidate,
    ) -> Result<Vec<Vec<String>>> {
        let (plain, mut group) = (outcomes(asker, witnesses, &[]).await?, vec![candidate.plain_class()]);
        'routes: for (route, urls) in &self.0 {
            for url in urls.iter().step_by(urls.len().div_ceil(MOST_PAGES).max(1)) {
                if outcomes(asker, witnesses, &[candidate.setting(url)]).await? != plain {
                    continue 'routes;
                }
            }
            group.push(route.to_string());
        }
        Ok(Vec::from_iter((group.len() > 1).then_some(group)))
    }
}
