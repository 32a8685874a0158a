//! What a hit costs on a page that is shared in spite of a session, a token or a nonce.

use anyhow::ensure;
use serde_json::json;
use testkit::Database;

use crate::{
    cache::Cache,
    load::{Load, Run, SHORT_ROUNDS, medians, times_the_cpu},
    origin::Origin,
};

pub async fn run() -> anyhow::Result<()> {
    let (origin, server, mapping) = (Origin::start().await?, Database::start(), tempfile::NamedTempFile::new()?);
    let database = server.create_database("site");
    server.sql("CREATE TABLE site.item (id INT PRIMARY KEY)");
    let route = |route, blank| json!({"route": route, "anonymous": "shared", "blank_session": blank, "depends": [{"table": "item"}]});
    let strangers =
        json!({"sessions": ["sid"], "token_cookies": {"xsrf": "Path=/"}, "token_places": ["<input value=\"(\\w+)\">"]});
    let routes = [route("/small", false), route("/form", true), route("/nonce", false)];
    let file = json!({"version": 2, "requests_varied": true, "strangers": strangers, "tables": {"item": ["id"]}, "routes": routes});
    std::fs::write(&mapping, file.to_string())?;
    let cache = Cache::start(&origin.url(), &format!("database = {database:?}\nmapping = {:?}", mapping.path()));

    let returning: &[&str] = &["Cookie: xsrf=0f1e2d3c4b5a00000000000000000000"];
    // Each has the place of the plain load that sends the same request.
    let loads = [
        ("with a token, a first view", Load::short("/form", &[]), 1),
        ("a plain mapped page", Load::short("/small", &[]), 1),
        ("with a nonce", Load::short("/nonce", &[]), 1),
        ("a plain page, with a cookie", Load::short("/small", returning), 3),
        ("with a token, a later view", Load::short("/form", returning), 3),
    ];
    let mut runs = [const { Vec::<Run>::new() }; 5];
    for round in 0..=SHORT_ROUNDS {
        for ((name, load, _), runs) in loads.iter().zip(&mut runs) {
            let (run, hits) = cache.with_hit_ratio(load.on(&cache.daemon)).await?;
            // The first round fills the cache.
            ensure!(round == 0 || hits > 0.999, "{name}: some requests were not hits");
            runs.extend((round > 0).then_some(run));
        }
    }
    for ((name, _, plain), own) in loads.iter().zip(&runs) {
        println!("{name:28}{}  {:.2} x", medians(own), times_the_cpu(own, &runs[*plain]));
    }
    Ok(())
}
