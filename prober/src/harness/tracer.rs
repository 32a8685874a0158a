//! Fetching a page together with the statements that the application makes for it.

use std::collections::BTreeSet;

use mapping::sql::{Analysis, Analyzer, Link, Read};

use super::Harness;
use crate::{
    error::{Result, RunError},
    model::{
        sample::Sample,
        values::{Criterion, criteria},
    },
    staging::{
        general_log::{GeneralLog, Logged, Statement},
        sandbox::Sandbox,
    },
    visitor::{Page, Visitor},
};

/// The general log for as long as it is on. Nobody may log in meanwhile, or the password could be logged.
pub struct Tracer {
    /// `None` if the server does not allow it.
    log: Option<GeneralLog>,
    analyzer: Analyzer,
}

impl Tracer {
    pub async fn start(harness: &mut Harness<'_>) -> Result<Self> {
        let Sandbox { db, journal, layout, .. } = &mut harness.sandbox;
        let analyzer = Analyzer::new(layout.catalog.clone(), layout.schemas.clone());
        Ok(Self { log: GeneralLog::start(db, journal).await?, analyzer })
    }

    /// Leaves the general log as it was found.
    pub async fn stop(self, harness: &mut Harness<'_>) -> Result<()> {
        let Some(log) = self.log else { return Ok(()) };
        Ok(log.stop(harness.sandbox.db, harness.sandbox.journal).await?)
    }

    /// Fetches a page, with the statements that the application made meanwhile if there is a log.
    pub async fn fetch(
        &mut self,
        harness: &mut Harness<'_>,
        visitor: &Visitor,
        target: &str,
    ) -> Result<(Page, Option<Logged>)> {
        self.take(harness).await?;
        let page = visitor.view(target).await?;
        harness.sandbox.watch_application().await?;
        harness.progress.show(visitor.requests());
        Ok((page, self.take(harness).await?))
    }

    /// Fetches some pages all at once, and gives the statements that were made meanwhile. `None` if one fails.
    pub async fn fetch_together(&mut self, harness: &mut Harness<'_>, samples: &[&Sample]) -> Result<Option<Logged>> {
        self.take(harness).await?;
        let root = &harness.site.root;
        let view = async |sample: &&Sample| root.stranger().asking(&sample.variant).view(&sample.target).await.is_ok();
        let have_come = futures_util::future::join_all(samples.iter().map(view)).await;
        harness.sandbox.watch_application().await?;
        Ok(self.take(harness).await?.filter(|logged| logged.complete && !have_come.contains(&false)))
    }

    pub fn analyze(&self, statement: &Statement) -> Analysis {
        self.analyzer.analyze(&statement.schema, &statement.text, &[])
    }

    pub fn links(&self, statement: &Statement) -> Vec<BTreeSet<Link>> {
        self.analyzer.links(&statement.schema, &statement.text)
    }

    /// The criteria that a page's queries make now, for a stranger. A page that fails makes none.
    pub async fn criteria(&mut self, harness: &mut Harness<'_>, sample: &Sample) -> Result<BTreeSet<Criterion>> {
        let visitor = harness.site.root.stranger().asking(&sample.variant);
        let logged = match self.fetch(harness, &visitor, &sample.target).await {
            Err(RunError::Visit(_)) => None,
            fetched => fetched?.1,
        };
        Ok(self.reads(logged.as_ref()).iter().flat_map(criteria).collect())
    }

    /// What some logged statements read.
    pub fn reads(&self, logged: Option<&Logged>) -> Vec<Read> {
        let statements = logged.into_iter().flat_map(|logged| &logged.statements);
        statements.flat_map(|statement| self.analyze(statement).reads).collect()
    }

    async fn take(&mut self, harness: &mut Harness<'_>) -> Result<Option<Logged>> {
        let Some(log) = &mut self.log else { return Ok(None) };
        Ok(Some(log.take(harness.db()).await?))
    }
}
