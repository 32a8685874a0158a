//! The login file, and logging in as a browser would.

use std::path::{Path, PathBuf};

use anyhow::anyhow;
use scraper::{Html, Selector};
use serde::Deserialize;

use crate::visitor::{Form, Page, VisitError, Visitor};

/// Why the login file cannot be used, or the login does not work.
#[derive(Debug, thiserror::Error)]
pub enum LoginError {
    /// The file cannot be read or parsed.
    #[error(transparent)]
    File(#[from] anyhow::Error),
    #[error("set the environment variable that [secrets] names for `{field}`")]
    NoSecret { field: String },
    #[error("{}: each `page` must start with /", .0.display())]
    BadPage(PathBuf),
    #[error("{path} (status {status}) has no form with the fields {fields:?}; correct the login file")]
    NoForm { path: String, status: u16, fields: Vec<String> },
    #[error(
        "the login did not work: {path} (status {status}) lacks {expected:?}; check the fields, the password \
         and [check]"
    )]
    Rejected { path: String, status: u16, expected: String },
    #[error(transparent)]
    Visit(#[from] VisitError),
}

type Result<T> = std::result::Result<T, LoginError>;

/// The contents of a login file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Login {
    /// The page that shows the form.
    pub page: String,
    #[serde(default)]
    fields: Form,
    /// Fields, each with the environment variable that holds its value.
    #[serde(default)]
    secrets: Form,
    check: Check,
    #[serde(default)]
    then: Vec<Step>,
}

/// How to tell that the login has worked.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Check {
    /// The page to look at; by default, the one on which the login lands.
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
    /// Reads the file, and the secrets that it names from the environment.
    pub fn load(path: &Path) -> Result<Self> {
        let text = inputs::files::read_text(path)?;
        let mut login: Self =
            inputs::files::parse_toml(&text).map_err(|error| anyhow!("{}, {error}", path.display()))?;
        for (field, variable) in &login.secrets {
            let value = std::env::var(variable).ok();
            let value = value.ok_or_else(|| LoginError::NoSecret { field: field.clone() })?;
            login.fields.insert(field.clone(), value);
        }
        let pages = [&login.page].into_iter().chain(&login.check.page).chain(login.then.iter().map(|step| &step.page));
        let is_address =
            |page: &&String| page.starts_with('/') || page.starts_with("http://") || page.starts_with("https://");
        if !pages.into_iter().all(|page| is_address(&page)) {
            return Err(LoginError::BadPage(path.into()));
        }
        Ok(login)
    }

    /// A new visitor who has logged in.
    pub async fn enter(&self, site: &Visitor) -> Result<Visitor> {
        let visitor = site.stranger();
        let mut landed = submit(&visitor, &self.page, &self.fields).await?;
        if let Some(page) = &self.check.page {
            landed = visitor.navigate(page, None).await?;
        }
        let expected = self.check.contains.clone();
        if !String::from_utf8_lossy(&landed.body).contains(&expected) {
            return Err(LoginError::Rejected { path: landed.url.path().into(), status: landed.status, expected });
        }
        Ok(visitor)
    }

    /// Sends the forms of `[[then]]`.
    pub async fn take_steps(&self, visitor: &Visitor) -> Result<()> {
        for step in &self.then {
            submit(visitor, &step.page, &step.fields).await?;
        }
        Ok(())
    }
}

async fn submit(visitor: &Visitor, page: &str, fields: &Form) -> Result<Page> {
    let (action, form) = filled_form(&visitor.navigate(page, None).await?, fields)?;
    Ok(visitor.navigate(&action, Some(&form)).await?)
}

/// The first form that has all these fields: where it goes, and its hidden values with the fields laid over them.
fn filled_form(page: &Page, fields: &Form) -> Result<(String, Form)> {
    let select = |css| Selector::parse(css).expect("a fixed selector");
    let (html, controls) = (Html::parse_document(&String::from_utf8_lossy(&page.body)), select("[name]"));
    for form in html.select(&select("form")) {
        if fields.keys().all(|field| form.select(&controls).any(|control| control.attr("name") == Some(field))) {
            let hidden = select("input[type=hidden i]");
            let hidden = form.select(&hidden).filter_map(|input| Some((input.attr("name")?, input.attr("value")?)));
            let values = hidden.map(|(name, value)| (name.to_owned(), value.to_owned())).chain(fields.clone());
            return Ok((
                page.url.join(form.attr("action").unwrap_or_default()).map_err(VisitError::from)?.into(),
                values.collect(),
            ));
        }
    }
    Err(LoginError::NoForm {
        path: page.url.path().into(),
        status: page.status,
        fields: fields.keys().cloned().collect(),
    })
}
