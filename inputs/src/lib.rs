//! Reads what users give to the prober and to the server: text files, secrets, certificates, access logs, sitemaps,
//! lists of URLs and `--header` flags. Each kind of input has one reader, so every command takes the same files.

pub mod access_log;
mod client;
pub mod files;
pub mod kinds;
pub mod list;
pub mod pem;
pub mod sitemap;

pub use client::{client, headers};
