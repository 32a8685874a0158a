//! What comes of one request, as far as it tells one variant from another.

use std::collections::{BTreeMap, BTreeSet};

use mapping::Name;

use crate::{
    error::{Result, RunError},
    harness::sampler::Sampler,
    model::{
        cookies::{Cookies, Kind},
        sample::Sample,
        shareable::Shareable,
        values::criteria,
    },
    visitor::{Page, Setting},
};

/// A page, and the signs that it could come to differ. Staging may lack the translation that a language would select.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outcome {
    digest: [u8; 16],
    /// The constant cookies that it sets. A stored page sets those too.
    cookies: BTreeMap<String, String>,
    /// The tables that it reads and no plain page does.
    tables: BTreeSet<Name>,
    /// The words of the request, such as a language, that its queries ask for and no plain page's do.
    words: BTreeSet<String>,
}

/// Asks for one route's pages with other settings.
pub struct Asker<'r, 's, 'a> {
    pub sampler: &'r mut Sampler<'s, 'a>,
    pub route: &'r Shareable<'r>,
    pub cookies: &'r Cookies,
    /// The tables that the plain pages read, and the values that they ask for.
    tables: BTreeSet<&'r Name>,
    values: BTreeSet<String>,
}

impl<'r, 's, 'a> Asker<'r, 's, 'a> {
    pub fn new(sampler: &'r mut Sampler<'s, 'a>, route: &'r Shareable<'r>, cookies: &'r Cookies) -> Self {
        let reads = || route.samples.iter().flat_map(|sample| sample.reads()).map(|(read, _)| read);
        let traces = route.samples.iter().filter_map(|sample| sample.trace.as_ref());
        let tables = reads().map(|read| &read.table).chain(traces.flat_map(|trace| &trace.session_tables)).collect();
        let values = reads().flat_map(criteria).map(|criterion| spelling(&criterion.value)).collect();
        Self { sampler, route, cookies, tables, values }
    }

    /// What came of a plain sample in the survey.
    pub fn surveyed(&self, sample: &Sample) -> Outcome {
        self.of_page(&sample.page)
    }

    /// What comes of a sample's URL with these settings now. Failing to answer is an outcome too.
    pub async fn outcome(&mut self, sample: &Sample, settings: &[Setting]) -> Result<Outcome> {
        let Sampler { harness, tracer, .. } = &mut *self.sampler;
        let visitor = harness.site.root.stranger().asking(&sample.variant.with(settings));
        let (page, logged) = match tracer.fetch(harness, &visitor, &sample.target).await {
            Err(RunError::Visit(_)) => return Ok(Outcome::default()),
            fetched => fetched?,
        };
        let mut reads = tracer.reads(logged.as_ref());
        reads.retain(|read| harness.layout.tables.contains_key(&read.table));
        let sent = settings.iter().filter_map(|(_, value)| value.as_deref()).flat_map(|value| value.split([',', ';']));
        let sent = BTreeSet::from_iter(
            sent.map(spelling).filter(|word| word.len() > 1 && word.starts_with(char::is_alphabetic)),
        );
        let asked = reads.iter().flat_map(criteria).map(|criterion| spelling(&criterion.value));
        Ok(Outcome {
            words: asked.filter(|value| sent.contains(value) && !self.values.contains(value)).collect(),
            tables: reads
                .iter()
                .filter(|read| !self.tables.contains(&read.table))
                .map(|read| read.table.clone())
                .collect(),
            ..self.of_page(&page)
        })
    }

    fn of_page(&self, page: &Page) -> Outcome {
        let constant = page.cookies.iter().filter(|cookie| self.cookies.kind(&cookie.name) == Some(Kind::Constant));
        let cookies = constant.map(|cookie| (cookie.name.clone(), cookie.value.clone())).collect();
        Outcome { digest: self.route.masking.digest(page), cookies, ..Outcome::default() }
    }
}

/// One spelling for `pt-BR` and `pt_br`.
fn spelling(value: &str) -> String {
    value.to_lowercase().replace('_', "-")
}
