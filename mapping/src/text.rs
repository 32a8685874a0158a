//! Text: files as people really save them, and words against lists and patterns.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The bytes are in no encoding that can be told without guessing.
#[derive(Debug, thiserror::Error)]
#[error("line {line} is not valid {encoding}; save the file as UTF-8")]
pub struct NotText {
    /// The first line, from 1, with a byte that does not fit.
    pub line: usize,
    /// The encoding that the file seemed to be in.
    pub encoding: &'static str,
}

/// The encoding that a file's first bytes show, and the length of its byte-order mark.
pub fn encoding_of(start: &[u8]) -> (&'static Encoding, usize) {
    Encoding::for_bom(start).unwrap_or(match start {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    })
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let (encoding, mark) = encoding_of(bytes);
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if malformed {
        let line = line_at(&text, text.find(char::REPLACEMENT_CHARACTER).unwrap_or(text.len()));
        return Err(NotText { line, encoding: encoding.name() });
    }
    Ok(text)
}

/// The number, from 1, of the line that holds a byte of the text.
pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
}

/// Whether a word is in a list that spaces separate.
pub fn listed(list: &str, word: &str) -> bool {
    list.split(' ').any(|other| other == word)
}

/// Whether a name fits a pattern in which `*` stands for any text. Takes time in proportion to the name's length.
pub fn is_like(name: &str, pattern: &str) -> bool {
    let Some((first, starred)) = pattern.split_once('*') else { return name == pattern };
    let (middle, last) = starred.rsplit_once('*').unwrap_or(("", starred));
    let inner = name.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    // Taking each piece at its first place leaves the most room for the pieces after it.
    inner.and_then(|inner| middle.split('*').try_fold(inner, |rest, piece| Some(rest.split_once(piece)?.1))).is_some()
}
