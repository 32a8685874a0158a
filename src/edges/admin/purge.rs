//! `POST /purge`.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Query, State},
    http::StatusCode,
};
use serde_json::{Value, json};

use super::{Admin, Fault, split_url};
use crate::{
    eviction::RouteId,
    store::{Cause, Selector},
};

/// Which pages to drop: one of these.
#[derive(clap::Args, serde::Deserialize, serde::Serialize)]
#[group(required = true, multiple = false)]
#[serde(deny_unknown_fields)]
pub struct Which {
    /// Every copy of this URL; a bare path means every host
    url: Option<String>,
    /// The pages of this route, spelt as in the mapping
    #[arg(long)]
    route: Option<String>,
    /// The pages that watch this table
    #[arg(long)]
    table: Option<String>,
    /// Every page
    #[arg(long)]
    #[serde(default)]
    all: bool,
}

pub(super) async fn purge(State(admin): State<Arc<Admin>>, Query(which): Query<Which>) -> Result<Json<Value>, Fault> {
    let setup = admin.setup.load_full();
    let mapping = &setup.site.mapping;
    let unknown =
        |kind, name| (StatusCode::NOT_FOUND, format!("the mapping has no {kind} {name:?}; spell it as there"));
    let selector = match which {
        Which { url: Some(url), route: None, table: None, all: false } => {
            let (host, target) = split_url(&url, &setup.site)?;
            Selector::Url { host, target }
        }
        Which { url: None, route: Some(name), table: None, all: false } => {
            let at = mapping.routes.iter().position(|route| route.route.as_str() == name);
            Selector::Route(RouteId(at.ok_or_else(|| unknown("route", name))? as u32))
        }
        Which { url: None, route: None, table: Some(name), all: false } => {
            let table = name.to_lowercase().into();
            let catalog = admin.freshness.invalidator().map(|invalidator| invalidator.catalog());
            catalog.filter(|catalog| catalog.tables.contains_key(&table)).ok_or_else(|| unknown("table", name))?;
            Selector::Table(table)
        }
        Which { url: None, route: None, table: None, all: true } => Selector::All,
        _ => return Err((StatusCode::BAD_REQUEST, "give one of url, route, table and all=true".into())),
    };
    let store = admin.store.clone();
    let purged = tokio::task::spawn_blocking(move || store.purge(selector, &Cause::Purge))
        .await
        .expect("a purge does not panic");
    tracing::info!(purged, "purged through the admin port");
    Ok(Json(json!({ "purged": purged })))
}
