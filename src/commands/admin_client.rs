//! `rowfresh explain` and `rowfresh purge`, which ask a running server's admin port.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, anyhow, ensure};
use reqwest::{Method, RequestBuilder};

use crate::{
    config::Config,
    edges::admin::{Which, address},
};

const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
struct Port {
    /// The server's admin port [default: 127.0.0.1:7380]
    #[arg(long, value_name = "ADDR")]
    admin: Option<String>,
    /// A file that holds the admin port's token
    #[arg(long, value_name = "FILE")]
    admin_token_file: Option<PathBuf>,
    /// The server's config file, from which to take those two
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

/// The arguments of `rowfresh explain`.
#[derive(clap::Args)]
pub struct Explain {
    /// A URL, or a path for any host
    url: String,
    #[command(flatten)]
    port: Port,
}

/// The arguments of `rowfresh purge`.
#[derive(clap::Args)]
pub struct Purge {
    #[command(flatten)]
    which: Which,
    #[command(flatten)]
    port: Port,
}

impl Explain {
    /// Prints what the server knows of the URL.
    pub async fn run(self) -> anyhow::Result<()> {
        print!("{}", self.port.ask(Method::GET, "explain", |request| request.query(&[("url", &self.url)])).await?);
        Ok(())
    }
}

impl Purge {
    /// Has the server drop the pages, and prints how many there were.
    pub async fn run(self) -> anyhow::Result<()> {
        let answer = self.port.ask(Method::POST, "purge", |request| request.query(&self.which)).await?;
        let answer: serde_json::Value =
            serde_json::from_str(&answer).context("that is no admin port; check --admin")?;
        println!("pages purged: {}", answer["purged"]);
        Ok(())
    }
}

/// The routes that the server with this config has found out of date. `None` if no such server answers.
pub(super) async fn outdated_routes(config: &Config) -> Option<Vec<String>> {
    let port = Port { admin: config.admin.clone(), admin_token_file: config.admin_token_file.clone(), config: None };
    let mut status: serde_json::Value =
        serde_json::from_str(&port.ask(Method::GET, "status", |request| request).await.ok()?).ok()?;
    serde_json::from_value(status.get_mut("outdated_routes")?.take()).ok()
}

impl Port {
    async fn ask(
        self,
        method: Method,
        route: &str,
        query: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> anyhow::Result<String> {
        let file = self.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
        let address = address(self.admin.or(file.admin).as_deref());
        ensure!(address != "off", "the config turns the admin port off; give it an address, and restart the server");
        let base = if address.contains("://") {
            address.trim_end_matches('/').to_owned()
        } else {
            format!("http://{address}")
        };
        let client = inputs::client().timeout(TIMEOUT).build()?;
        let mut request = query(client.request(method, format!("{base}/{route}")));
        if let Some(path) = self.admin_token_file.or(file.admin_token_file) {
            request = request.bearer_auth(inputs::files::read_secret(&path, "admin token")?);
        }
        let unreachable = |error: reqwest::Error| {
            let cause = anyhow::Error::from(error).root_cause().to_string();
            anyhow!("cannot reach the admin port {address}: {cause}; start `rowfresh serve`, or correct --admin")
        };
        let response = request.send().await.map_err(unreachable)?;
        let (status, text) = (response.status(), response.text().await?);
        ensure!(
            status != reqwest::StatusCode::UNAUTHORIZED,
            "the admin port wants its token; check --admin-token-file"
        );
        ensure!(status.is_success(), "{}", text.trim());
        Ok(text)
    }
}
