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
    pub use inputs::{access_log, list, sitemap};
}
