//! Access logs, read as a stream. Each line's format is told by itself, so a file may mix them.

mod fields;
mod json;
mod text;
mod w3c;

use std::{path::Path, time::Duration};

use anyhow::{Context, anyhow, ensure};
use jiff::Timestamp;

use crate::lines::Lines;

/// The formats that are read, as an error names them.
const FORMATS: &str = "common, combined, JSON lines, W3C, HAProxy or AWS load balancer";
/// A file that starts with this many bytes of other lines is not an access log.
const MOST_BYTES_BEFORE_A_REQUEST: usize = 16 << 20;

/// One request, as a line of a log records it.
#[derive(Debug)]
pub struct Entry {
    /// When it began or ended, whichever the log records.
    pub time: Timestamp,
    /// The virtual host, perhaps with a port, in a log that names it.
    pub host: Option<String>,
    /// The visitor's address: the first of a chain of proxies, without a port. Empty in a log that does not say.
    pub client: String,
    /// The `User-Agent`. Empty in a log that does not say.
    pub agent: String,
    /// The method, as it was logged.
    pub method: String,
    /// The path and query. What the log escaped, and any byte outside ASCII, is percent-encoded.
    pub target: String,
    /// The response's status.
    pub status: u16,
    /// The response's bytes, in a log that says.
    pub size: Option<u32>,
    /// How long the response took. Zero in a log that does not say.
    pub took: Duration,
}

impl Entry {
    /// Whether the method is GET.
    pub fn is_get(&self) -> bool {
        self.method.eq_ignore_ascii_case("GET")
    }
}

/// Gives each request of a file or pipe to `each`, and returns how many there were. The file may be gzipped. Other
/// lines are counted on standard error, and a file with nothing else is an error.
pub fn for_each(path: &Path, each: impl FnMut(Entry)) -> anyhow::Result<u64> {
    read_lines(path, each).with_context(|| format!("cannot use the log {}", path.display()))
}

/// Says that a log of so many requests has no page among them.
pub fn no_page_among(requests: u64) -> String {
    let were_read = if requests == 1 { "request was read" } else { "requests were read" };
    format!("{requests} {were_read}, and none is a GET with 200")
}

fn read_lines(path: &Path, mut each: impl FnMut(Entry)) -> anyhow::Result<u64> {
    let (mut lines, mut parser) = (Lines::open(path)?, Parser::default());
    let (mut number, mut bytes, mut requests) = (0_u64, 0, 0);
    let (mut skipped, mut first_skipped) = (0_u64, None);
    while requests > 0 || bytes < MOST_BYTES_BEFORE_A_REQUEST {
        number += 1;
        let line = lines.next().map_err(|error| anyhow!("line {number}: {error}; check the file"))?;
        let Some(line) = line else { break };
        bytes = bytes.saturating_add(line.len() + 1);
        match parser.parse(line) {
            Line::Request(entry) => {
                requests += 1;
                each(entry);
            }
            Line::Comment => {}
            Line::Unknown => {
                skipped += 1;
                first_skipped.get_or_insert(number);
            }
        }
    }
    ensure!(bytes > 0, "it is empty; give a log with requests");
    ensure!(requests > 0, "it has no request in a known format; give a log with one on each line: {FORMATS}");
    if let Some(first) = first_skipped {
        eprintln!("Skipped {skipped} lines of {} that are not requests; the first is line {first}.", path.display());
    }
    Ok(requests)
}

/// What one line of a log is.
#[derive(Debug)]
pub enum Line {
    /// A request in one of the known formats.
    Request(Entry),
    /// A blank line, a comment or a W3C directive.
    Comment,
    /// Anything else.
    Unknown,
}

/// Reads a log's lines in order.
#[derive(Default)]
pub struct Parser {
    /// The field names of the latest W3C `#Fields:` directive, in lower case.
    w3c_names: Vec<String>,
}

impl Parser {
    /// Reads one line, which has no line ending.
    pub fn parse(&mut self, line: &str) -> Line {
        let line = line.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{1a}' | '\0'));
        if line.is_empty() || line.starts_with('#') {
            if let Some(names) = line.to_lowercase().strip_prefix("#fields:") {
                self.w3c_names = names.split_whitespace().map(str::to_owned).collect();
            }
            return Line::Comment;
        }
        let entry = match json::Object::parse(line) {
            Some(object) => object.entry().or_else(|| self.unwrapped(object.wrapped_line()?.trim())),
            None => self.plain(line),
        };
        entry.and_then(fields::normalised).map_or(Line::Unknown, Line::Request)
    }

    fn plain(&self, line: &str) -> Option<Entry> {
        text::entry(line).or_else(|| w3c::entry(line, &self.w3c_names))
    }

    /// Reads a line that a container runtime or a journal had wrapped in JSON.
    fn unwrapped(&self, line: &str) -> Option<Entry> {
        json::Object::parse(line).map_or_else(|| self.plain(line), |object| object.entry())
    }
}
