//! `rowfresh doctor`: every check that `serve` would make, and the drift that it would put up with.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Context, ensure};
use invalidator::Invalidator;
use mapping::{Catalog, Change, Mapping, SchemaDrift, Widening};

use super::admin_client::outdated_routes;
use crate::{
    access_log::AccessLog,
    config::Config,
    edges::{admin, listen::Ports},
    front::Front,
    state::StateDir,
    workers::prefetcher,
};

/// Prints a line for each finding, going on past failures where it can. Fails if a check does.
pub async fn run(config: Config) -> anyhow::Result<()> {
    let mut failures = 0;
    let mut report = |topic: &str, outcome: anyhow::Result<Vec<String>>| match outcome {
        Ok(warnings) if warnings.is_empty() => println!("ok    {topic}"),
        Ok(warnings) => warnings.iter().for_each(|warning| println!("warn  {topic}: {warning}")),
        Err(error) => {
            println!("FAIL  {topic}: {error:#}");
            failures += 1;
        }
    };
    report("config", settings(&config).await);
    report("origin", origin(&config).await);
    if config.tls.is_some() {
        report("tls", config.connection_settings().map(|_| Vec::new()));
    }
    if let Some(place) = config.tap_place().transpose() {
        report("tap", place.map(|_| Vec::new()));
    }
    if config.mapping.is_none() && matches!(config.database_url(), Ok(None)) {
        report("database", Ok(vec!["there is none, so only the origin's headers say what is stored".into()]));
    } else {
        let database = database(&config).await;
        let catalog = database.as_ref().ok().map(|(catalog, _)| catalog.clone());
        report("database", database.map(|(_, advice)| advice));
        let outdated = outdated_routes(&config).await.into_iter().flatten();
        let outdated = outdated
            .map(|route| format!("the pages of {route} are no longer those that were probed; run `prober map` again"));
        report(
            "mapping",
            mapping(&config, catalog.as_deref()).map(|warnings| warnings.into_iter().chain(outdated).collect()),
        );
    }
    ensure!(failures == 0, "{failures} of the checks failed");
    Ok(())
}

/// Reads every file that `serve` would, and tries its addresses. One that is in use may be a running server's.
async fn settings(config: &Config) -> anyhow::Result<Vec<String>> {
    let mut warnings = config.warnings();
    let admin = admin::checked_address(config.admin.as_deref(), config.admin_token()?.is_some()).await?;
    let addresses = [
        ("--listen", config.listen.as_deref()),
        ("[tls] listen", config.tls.as_ref().map(|tls| tls.listen.as_str())),
        ("--admin", admin.as_deref()),
        ("--tap", config.tap.as_deref()),
    ];
    for (setting, address) in addresses.into_iter().filter_map(|(setting, address)| Some((setting, address?))) {
        match Ports::default().bind(setting, address).await {
            Err(error) if error.is_in_use() => {
                warnings.push(format!("{address} is in use, perhaps by a running rowfresh"))
            }
            bound => drop(bound?),
        }
    }
    if config.listen.is_none() {
        warnings.push("`serve` will need --listen too".into());
    }
    config.check_pairs()?;
    // What `serve` would create is left to it, since it may run as another user.
    let absolute = |path: &Option<PathBuf>| path.as_deref().map(std::path::absolute).transpose();
    if let Some(folder) = absolute(&config.state_dir)? {
        StateDir::open(folder.ancestors().find(|path| path.exists()).unwrap_or(&folder))?;
    }
    match absolute(&config.access_log)? {
        Some(log) if log.exists() => drop(AccessLog::open(&log)?),
        Some(log) => drop(tempfile::tempfile_in(log.parent().unwrap_or(&log)).with_context(|| {
            format!("cannot open the access log {}; make its folder, or check the path", log.display())
        })?),
        None => {}
    }
    config.front.as_ref().map(Front::new).transpose()?;
    prefetcher::new(&config.prefetch, config.patterns()?.as_ref(), Default::default())?;
    Ok(warnings)
}

async fn origin(config: &Config) -> anyhow::Result<Vec<String>> {
    Ok(config.origin()?.ensure_up().await?.iter().map(|fault| format!("{fault:#}")).collect())
}

/// Opens the stream as well: only that proves that it can be read.
async fn database(config: &Config) -> anyhow::Result<(Arc<Catalog>, Vec<String>)> {
    let url = config.database_url()?.context("give --database")?;
    let options = config.onlooker_options(&url);
    let advice = invalidator::check(&options).await?.iter().map(ToString::to_string).collect();
    Ok((Invalidator::start(options, Arc::new(drop)).await?.catalog(), advice))
}

fn mapping(config: &Config, catalog: Option<&Catalog>) -> anyhow::Result<Vec<String>> {
    ensure!(config.mapping.is_some(), "give --mapping, from `prober map`");
    let site = config.site()?;
    let Some(catalog) = catalog else { return Ok(vec!["not compared with the database".into()]) };
    site.check_against(catalog)?;
    let drift = drift(&site.mapping, catalog).into_iter().map(|what| format!("{what}; run `prober map` again"));
    let unvaried = (!site.mapping.requests_varied)
        .then(|| "it is from a prober that did not try other languages and devices; run `prober map` again".to_owned());
    Ok(drift.chain(site.idle_rules(catalog)).chain(unvaried).collect())
}

/// How the database differs from the one that was probed.
fn drift(mapping: &Mapping, catalog: &Catalog) -> Vec<String> {
    let costs = SchemaDrift::between(&mapping.tables, &catalog.tables).into_iter().filter_map(|drift| match drift {
        SchemaDrift::NewTable(table) => {
            // The tables of another application's schema drop nothing.
            let write = Change::Table { table: table.clone(), columns: None, why: Widening::UNKNOWN_TABLE };
            mapping.widen(&write).map(|_| format!("`{table}` is new, so writes to it drop every page"))
        }
        SchemaDrift::NewColumn(table, column) => {
            Some(format!("`{table}.{column}` is new, so its updates drop all the table's pages"))
        }
        SchemaDrift::GoneColumn(table, column) => Some(format!("`{table}.{column}` is gone")),
        // If a page depends on it, the mapping has been refused already.
        SchemaDrift::GoneTable(_) => None,
    });
    costs.collect()
}
