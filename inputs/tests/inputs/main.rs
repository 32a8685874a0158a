//! Each reader, on files as servers write them and as people save them.

mod access_log;
mod pages;
mod sitemap;
mod urls;

/// A temporary file with these bytes.
fn file(bytes: impl AsRef<[u8]>) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    file
}
