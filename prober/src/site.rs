//! The staging application: its visitors, its login, and the command that empties its cache.

use std::{io::Write, time::Duration};

use futures_util::{StreamExt, stream};

use crate::{
    error::RunError,
    login::Login,
    model::sample::Audience,
    visitor::{Page, Visitor},
};

/// How long a page may take after a mutation, which can send an application round a loop.
const MUTATED_PAGE_TIMEOUT: Duration = Duration::from_secs(20);

/// The application that is probed.
pub struct Site {
    /// The visitor from whom all others are made.
    pub root: Visitor,
    pub login: Option<Login>,
    /// The shell command of `--reset`.
    pub reset: Option<String>,
    /// How many pages are fetched at a time.
    pub at_once: usize,
}

impl Site {
    /// A new visitor of an audience. `None` for a member if there is no login, or it no longer works.
    pub async fn visitor(&self, audience: Audience) -> Option<Visitor> {
        match audience {
            Audience::Stranger => Some(self.root.stranger()),
            Audience::Member => {
                let login = self.login.as_ref()?;
                let member = login.enter(&self.root).await.ok()?;
                // A step that a mutation spoils shows in the pages that it would have changed.
                let _ = login.take_steps(&member).await;
                Some(member)
            }
        }
    }

    /// Fetches targets, a few at a time, and checks each page with its request's place. Returns the places of those
    /// that fail the check, cannot be fetched, or are too slow.
    pub async fn check_all(&self, requests: Vec<(Visitor, &str)>, check: impl Fn(usize, &Page) -> bool) -> Vec<usize> {
        let fails = async |(place, (visitor, target)): (usize, (Visitor, &str))| {
            let page = tokio::time::timeout(MUTATED_PAGE_TIMEOUT, visitor.view(target)).await;
            (!matches!(page, Ok(Ok(page)) if check(place, &page))).then_some(place)
        };
        let failed = stream::iter(requests).enumerate().map(fails).buffer_unordered(self.at_once);
        failed.filter_map(std::future::ready).collect().await
    }

    /// Empties the application's own cache, if the operator has said how. What the command prints is shown if it fails.
    pub async fn reset_cache(&self) -> Result<(), RunError> {
        let Some(command) = &self.reset else { return Ok(()) };
        let output = tokio::process::Command::new("sh").args(["-c", command]).kill_on_drop(true).output().await?;
        if !output.status.success() {
            std::io::stderr().write_all(&[output.stdout, output.stderr].concat())?;
            return Err(RunError::Reset(output.status));
        }
        Ok(())
    }
}
