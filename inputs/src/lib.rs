//! Reads what users give to the prober and to the server: text files, secrets, certificates, access logs, sitemaps,
//! lists of URLs and `--header` flags. Each kind of input has one reader, so every command takes the same files.

#![warn(missing_docs)]

pub mod access_log;
pub mod address;
mod client;
pub mod files;
pub mod kinds;
pub mod left_out;
mod lines;
pub mod list;
pub mod pages;
pub mod pem;
pub mod secrets;
pub mod sitemap;
mod words;

pub use client::{client, headers};
