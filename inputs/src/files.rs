//! Files that are read whole: configs, mappings, secrets and lists.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, anyhow, bail, ensure};
use mapping::Mapping;

/// The largest config, mapping, login file or list of URLs.
const MOST_BYTES: u64 = 64 << 20;

/// Reads a file of up to 64 MiB, which may be gzipped.
pub fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    read_up_to(path, MOST_BYTES)
}

/// Reads the file that `prober map` wrote.
pub fn read_mapping(path: &Path) -> anyhow::Result<Mapping> {
    let mapping = read(path).and_then(|bytes| Ok(Mapping::parse(&bytes)?));
    mapping.with_context(|| format!("cannot use the mapping {}", path.display()))
}

/// Reads a text file in any encoding that [`mapping::text::decode`] knows.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    let text = read(path).and_then(|bytes| Ok(mapping::text::decode(&bytes)?));
    text.with_context(|| format!("cannot read {}", path.display()))
}

/// Reads a file that holds one secret, without the white space around it. `what` names the secret in an error.
pub fn read_secret(path: &Path, what: &str) -> anyhow::Result<String> {
    let text = read(path).and_then(|bytes| Ok(mapping::text::decode(&bytes)?.trim().to_owned()));
    text.with_context(|| format!("cannot read the {what} from {}", path.display()))
}

/// Reads TOML text. An error gives its line's number but never the line, which may hold a password.
pub fn parse_toml<T: serde::de::DeserializeOwned>(text: &str) -> anyhow::Result<T> {
    toml::from_str(text).map_err(|error| {
        let line = mapping::text::line_at(text, error.span().map_or(0, |span| span.start));
        anyhow!("line {line}: {}", with_suggestion(error.message().trim()))
    })
}

/// Shortens serde's list of every known key to the nearest one, if one is near.
fn with_suggestion(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let Some(unknown) = quoted.next().filter(|_| message.starts_with("unknown field")) else { return message.into() };
    let distance = |key: &&str| strsim::damerau_levenshtein(&unknown.to_lowercase(), key);
    match quoted.min_by_key(distance).filter(|key| distance(key) <= 3) {
        Some(key) => format!("unknown key `{unknown}`; did you mean `{key}`?"),
        None => message.into(),
    }
}

/// Reads a whole file. The limit holds both before and after gzip is unpacked.
pub(crate) fn read_up_to(path: &Path, most: u64) -> anyhow::Result<Vec<u8>> {
    let file = open(path)?;
    within(file.metadata()?.len(), most)?;
    unpacked(drain(file, most)?, most)
}

/// Opens a file or a pipe. An error names the cure but not the path, which the caller adds.
pub(crate) fn open(path: &Path) -> anyhow::Result<File> {
    ensure!(!path.is_dir(), "it is a directory; give a file");
    File::open(path).map_err(|error| anyhow!("{error}; check the path"))
}

/// Whether a file that starts with these bytes is gzipped. One that is packed in another way is an error.
pub(crate) fn is_gzip(start: &[u8]) -> anyhow::Result<bool> {
    let packing = match start {
        [0x28, 0xb5, 0x2f, 0xfd, ..] => "zstd",
        [0xfd, b'7', b'z', b'X', b'Z', ..] => "xz",
        [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', b'Y', ..] => "bzip2",
        [b'P', b'K', 3, 4, ..] => "zip",
        _ => return Ok(start.starts_with(&[0x1f, 0x8b])),
    };
    bail!("it is packed with {packing}, and only gzip is read; unpack it first")
}

/// The bytes themselves, or what they unpack to if they are gzipped.
pub(crate) fn unpacked(bytes: Vec<u8>, most: u64) -> anyhow::Result<Vec<u8>> {
    if is_gzip(&bytes)? {
        return drain(flate2::read::MultiGzDecoder::new(&bytes[..]), most);
    }
    within(bytes.len() as u64, most)?;
    Ok(bytes)
}

fn drain(source: impl Read, most: u64) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(most + 1).read_to_end(&mut bytes).map_err(|error| anyhow!("{error}; check the file"))?;
    within(bytes.len() as u64, most)?;
    Ok(bytes)
}

fn within(size: u64, most: u64) -> anyhow::Result<()> {
    ensure!(size <= most, "it is larger than {} MiB; check the path, or give a part of it", most >> 20);
    Ok(())
}
