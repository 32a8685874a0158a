//! A file with one URL or path on each line. `#` starts a comment.

use std::path::Path;

use anyhow::Context;

use crate::address::{self, Address};

/// Reads every address of a list, in order. A line that is none is an error.
pub fn read(path: &Path) -> anyhow::Result<Vec<Address>> {
    let text = crate::files::read_text(path)?;
    let addresses = entries(&text).map(|(number, line)| {
        address::parse(line)
            .with_context(|| format!("{}, line {number}: expected one /path or http:// URL", path.display()))
    });
    addresses.collect()
}

/// The lines that are neither blank nor comments, each with its number, and without the quotes of a spreadsheet.
pub(crate) fn entries(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let is_padding = |c: char| c.is_whitespace() || matches!(c, '"' | '\u{feff}' | '\u{200b}' | '\u{1a}');
    let lines = (1..).zip(text.lines().map(move |line| line.trim_matches(is_padding)));
    lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}
