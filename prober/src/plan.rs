//! What a run would do, for `--dry-run`.

use crate::{
    discovery::Discovered,
    error::Result,
    harness::mutation,
    options::Database,
    run::Run,
    stages::survey::MOST_SURVEYED,
    staging::{connection::Connection, layout::Layout},
};

/// Prints the routes, the mutations and the cost. Only a crawl or a sitemap makes requests.
pub async fn print(Run { options, site, pages }: Run<'_>, database: &Database) -> Result<()> {
    let layout = Layout::read(&mut Connection::open(&database.url).await?, options.aliases()?).await?;
    let Discovered { urls: routes, left_out, .. } = pages.discover(&options.sources, &site.root).await?;
    routes.iter().for_each(|(route, targets)| println!("route {route}: {} URLs", targets.len()));
    left_out.note().iter().for_each(|note| println!("{note}"));
    let mut columns = 0;
    for table in layout.tables.values() {
        let counts = table.columns.iter().map(|column| mutation::values(table, column, &table.path).len());
        let counts = Vec::from_iter(counts.filter(|count| *count > 0));
        match table.untested {
            Some(why) => println!("table {}: not mutated, since {why}", table.name),
            None => {
                columns += counts.len();
                let mutations: usize = counts.iter().sum();
                println!("table {}: up to {mutations} mutations of {} columns", table.name, counts.len());
            }
        }
    }
    let surveyed: usize = routes.values().map(|targets| targets.len().min(MOST_SURVEYED)).sum();
    println!(
        "A run copies {} tables, and makes about {} requests to survey and {} to probe if every route reads every \
         table. Nothing was changed.",
        layout.tables.len(),
        2 * surveyed,
        2 * columns * routes.len()
    );
    Ok(())
}
