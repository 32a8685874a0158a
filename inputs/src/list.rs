//! A file with one URL or path on each line. `#` starts a comment.

use std::path::Path;

use anyhow::Context;
use url::Url;

/// A host, if the text names one, and a path with its query.
pub type Address = (Option<String>, String);

pub fn read(path: &Path) -> anyhow::Result<Vec<Address>> {
    let text = crate::files::read_text(path)?;
    let lines = (1..).zip(text.lines().map(|line| line.trim().trim_matches('"').trim()));
    let listed = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')).map(|(number, line)| {
        address(line).with_context(|| format!("{}, line {number}: expected one /path or http:// URL", path.display()))
    });
    listed.collect()
}

pub fn address(text: &str) -> Option<Address> {
    let is_whole = ["http://", "https://"].iter().any(|scheme| text.to_lowercase().starts_with(scheme));
    let url = match () {
        _ if text.contains(['\t', '\0']) => None,
        _ if is_whole => Url::parse(text).ok(),
        // Joined to a base, `//name` would be taken for a host.
        _ => Url::parse(&format!("http://staging.invalid/{}", text.strip_prefix('/')?)).ok(),
    }?;
    Some((url.host_str().filter(|_| is_whole).map(str::to_owned), super::sitemap::target(&url).to_owned()))
}
