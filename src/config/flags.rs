//! The flags of `rowfresh serve`.

use std::{path::PathBuf, time::Duration};

use bytesize::ByteSize;

use super::{Config, LogFormat};

/// Each flag is also a key of the config file, with `_` for `-`. The flag wins.
#[derive(Clone, clap::Args)]
pub struct Flags {
    /// Where visitors connect, such as 127.0.0.1:8080
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// The application, such as http://127.0.0.1:8000; give it again for each further server
    #[arg(long, value_name = "URL")]
    origin: Vec<String>,
    /// The database that the application reads: mysql://USER:PASSWORD@HOST:PORT/SCHEMA
    #[arg(long, value_name = "URL", env = "ROWFRESH_DATABASE", hide_env_values = true)]
    database: Option<String>,
    /// A file that holds the database URL, which keeps the password out of the process list
    #[arg(long, value_name = "FILE")]
    database_file: Option<PathBuf>,
    /// The file that `prober map` wrote
    #[arg(long, value_name = "FILE")]
    mapping: Option<PathBuf>,
    /// Where the dashboard, metrics and purges are served, or `off` [default: 127.0.0.1:7380]
    #[arg(long, value_name = "ADDR")]
    admin: Option<String>,
    /// A file that holds the admin port's token, without which the port must be on loopback
    #[arg(long, value_name = "FILE")]
    admin_token_file: Option<PathBuf>,
    /// Send every request to the application, and report what caching would have done
    #[arg(long)]
    shadow: bool,
    /// A file to which a line is added for each request; SIGHUP opens it again
    #[arg(long, value_name = "FILE")]
    access_log: Option<PathBuf>,
    /// The form of the log on standard error [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<LogFormat>,
    /// Where the application may connect instead of the database, so that each page watches just the rows it read
    #[arg(long, value_name = "ADDR")]
    tap: Option<String>,
    /// The control socket of a `rowfresh tap` to attach to, which keeps the application's connections through a restart
    #[arg(long, value_name = "SOCKET", conflicts_with = "tap")]
    tap_control: Option<PathBuf>,
    /// A folder in which a clean stop saves the shared pages, so that the next start has them
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// The memory for stored pages [default: 256MiB]
    #[arg(long, value_name = "BYTES")]
    size: Option<ByteSize>,
    /// The longest that a page is kept when no write drops it [default: 1h]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    lifetime: Option<Duration>,
    /// How far the binlog stream may fall behind before pages go to the origin [default: 1s]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    max_lag: Option<Duration>,
    /// A TOML file with any of these settings and more
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Flags {
    /// Reads the config file, if one is named, and lays the flags over it.
    pub fn into_config(self) -> anyhow::Result<Config> {
        let mut file = self.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
        if self.database.is_some() || self.database_file.is_some() {
            (file.database, file.database_file) = (self.database, self.database_file);
        }
        if self.tap.is_some() || self.tap_control.is_some() {
            (file.tap, file.tap_control) = (self.tap, self.tap_control);
        }
        Ok(Config {
            listen: self.listen.or(file.listen),
            origin: if self.origin.is_empty() { file.origin } else { self.origin },
            mapping: self.mapping.or(file.mapping),
            admin: self.admin.or(file.admin),
            admin_token_file: self.admin_token_file.or(file.admin_token_file),
            shadow: self.shadow || file.shadow,
            access_log: self.access_log.or(file.access_log),
            log_format: self.log_format.unwrap_or(file.log_format),
            state_dir: self.state_dir.or(file.state_dir),
            size: self.size.unwrap_or(file.size),
            lifetime: self.lifetime.unwrap_or(file.lifetime),
            max_lag: self.max_lag.unwrap_or(file.max_lag),
            ..file
        })
    }
}
