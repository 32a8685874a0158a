//! The paths that release 0.1.0 made public, for items that have since moved. Nothing in this crate uses them.

pub use inputs::{client, headers};

/// Moved to [`inputs::files`].
pub mod files {
    pub use inputs::files::{parse_toml, read, read_mapping, read_secret};
}

/// Moved to [`mapping::routes`].
pub mod routes {
    pub use mapping::routes::{SLUG, group};
}

/// Moved to [`inputs`].
pub mod pages {
    /// Moved to [`inputs::access_log`].
    pub mod access_log {
        use std::{path::Path, time::Duration};

        use inputs::access_log::{Entry, for_each};

        /// An [`Entry`] whose size is 0 where the log has none.
        pub struct Request {
            /// When it was made.
            pub time: jiff::Timestamp,
            /// The host that it named, if the log says.
            pub host: Option<String>,
            /// The visitor's address.
            pub client: String,
            /// Its `User-Agent`.
            pub agent: String,
            /// Its method.
            pub method: String,
            /// Its path and query.
            pub target: String,
            /// The response's status.
            pub status: u16,
            /// The response's bytes.
            pub size: u32,
            /// How long the response took.
            pub took: Duration,
        }

        /// As [`for_each`].
        #[deprecated(note = "use `inputs::access_log::for_each`")]
        pub fn read(path: &Path, mut each: impl FnMut(Request)) -> anyhow::Result<()> {
            let convert = |Entry { time, host, client, agent, method, target, status, size, took }| {
                each(Request { time, host, client, agent, method, target, status, size: size.unwrap_or(0), took });
            };
            for_each(path, convert).map(drop)
        }
    }

    /// Moved to [`inputs::list`] and [`inputs::address`].
    pub mod list {
        pub use inputs::{
            address::{Address, parse as address},
            list::read,
        };
    }

    /// Moved to [`inputs::sitemap`] and [`inputs::address`].
    pub mod sitemap {
        pub use inputs::{
            address::target,
            sitemap::{MOST_BYTES, read},
        };
    }
}
