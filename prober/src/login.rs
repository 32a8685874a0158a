//! The login file, and logging in as a browser would.

use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use scraper::{Html, Selector};
use serde::Deserialize;

use crate::visitor::{Form, Page, Visitor};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Login {
    /// The page that shows the form.
    page: String,
    #[serde(default)]
    fields: Form,
    /// Fields, each with the environment variable that holds its value.
    #[serde(default)]
    secrets: Form,
    check: Check,
    #[serde(default)]
    then: Vec<Step>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Check {
    /// Without it, the page on which the login lands.
    page: Option<String>,
    contains: String,
}

/// A form to send after the login, so that the session holds what real ones do.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Step {
    page: String,
    fields: Form,
}

impl Login {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let text = inputs::files::read_text(path)?;
        let mut login: Self =
            inputs::files::parse_toml(&text).map_err(|error| anyhow!("{}, {error}", path.display()))?;
        for (field, variable) in &login.secrets {
            let value = std::env::var(variable).ok();
            let value =
                value.with_context(|| format!("set the environment variable that [secrets] names for `{field}`"))?;
            login.fields.insert(field.clone(), value);
        }
        let pages = [&login.page].into_iter().chain(&login.check.page).chain(login.then.iter().map(|step| &step.page));
        let is_address =
            |page: &&String| page.starts_with('/') || page.starts_with("http://") || page.starts_with("https://");
        ensure!(pages.into_iter().all(|page| is_address(&page)), "{}: each `page` must start with /", path.display());
        Ok(login)
    }

    /// A new visitor who has logged in.
    pub async fn enter(&self, site: &Visitor) -> anyhow::Result<Visitor> {
        let visitor = site.stranger();
        let mut landed = submit(&visitor, &self.page, &self.fields).await?;
        if let Some(page) = &self.check.page {
            landed = visitor.navigate(page, None).await?;
        }
        ensure!(
            String::from_utf8_lossy(&landed.body).contains(&self.check.contains),
            "the login did not work: {} (status {}) lacks {:?}; check the fields, the password and [check]",
            landed.url.path(),
            landed.status,
            self.check.contains
        );
        Ok(visitor)
    }

    pub async fn take_steps(&self, visitor: &Visitor) -> anyhow::Result<()> {
        for step in &self.then {
            submit(visitor, &step.page, &step.fields).await?;
        }
        Ok(())
    }
}

async fn submit(visitor: &Visitor, page: &str, fields: &Form) -> anyhow::Result<Page> {
    let (action, form) = filled_form(&visitor.navigate(page, None).await?, fields)?;
    visitor.navigate(&action, Some(&form)).await
}

/// The first form that has all these fields: where it goes, and its hidden values with the fields laid over them.
fn filled_form(page: &Page, fields: &Form) -> anyhow::Result<(String, Form)> {
    let select = |css| Selector::parse(css).expect("a fixed selector");
    let (html, controls) = (Html::parse_document(&String::from_utf8_lossy(&page.body)), select("[name]"));
    for form in html.select(&select("form")) {
        if fields.keys().all(|field| form.select(&controls).any(|control| control.attr("name") == Some(field))) {
            let hidden = select("input[type=hidden i]");
            let hidden = form.select(&hidden).filter_map(|input| Some((input.attr("name")?, input.attr("value")?)));
            let values = hidden.map(|(name, value)| (name.to_owned(), value.to_owned())).chain(fields.clone());
            return Ok((page.url.join(form.attr("action").unwrap_or_default())?.into(), values.collect()));
        }
    }
    let names: Vec<_> = fields.keys().collect();
    bail!("{} (status {}) has no form with the fields {names:?}; correct the login file", page.url.path(), page.status)
}
