//! Short quotations from pages, for messages. They hold nothing that could be a secret.

use std::sync::LazyLock;

use regex::{Captures, Regex};

use super::words::{Spellings, fixed};
use crate::visitor::Page;

/// How many bytes are quoted before a difference, and how many of it.
const BEFORE: usize = 40;
const AFTER: usize = 30;

static LONG_WORD: LazyLock<Regex> = LazyLock::new(|| fixed("[A-Za-z0-9+_%-]{8,}"));
/// What may be a short secret: a field's value, or a query's.
static VALUE: LazyLock<Regex> = LazyLock::new(|| fixed(r#"(?i)((?:value|content)=["']?|[?&;][a-z_]+=)[^"'<>& ]+"#));

/// The text that comes just before a place.
pub fn before(page: &Page, text: &str, at: usize) -> String {
    let safe = safe(page, &text[text.floor_char_boundary(at.saturating_sub(5 * BEFORE))..at]);
    safe[safe.floor_char_boundary(safe.len().saturating_sub(BEFORE))..].trim().to_owned()
}

/// Where two texts first differ from these places on, and how.
pub fn difference(pages: [&Page; 2], texts: [&str; 2], from: [usize; 2]) -> String {
    let [ours, theirs] = [0, 1].map(|side| &texts[side][from[side]..]);
    let common = ours.bytes().zip(theirs.bytes()).take_while(|(one, other)| one == other).count();
    let start = ours[..ours.floor_char_boundary(common)].trim_end_matches(|c: char| !" \n\"'<>=".contains(c)).len();
    let lead = before(pages[0], texts[0], from[0] + start);
    let is_value = VALUE.find_iter(&format!("{lead}x")).any(|value| value.end() > lead.len());
    let [ours, theirs] = [(pages[0], ours), (pages[1], theirs)].map(|(page, text)| {
        let text = &text[start..text.floor_char_boundary(start + 5 * AFTER)];
        let safe = safe(page, text);
        safe[..safe.floor_char_boundary(AFTER)].trim().to_owned()
    });
    match is_value || ours == theirs {
        true => format!("in what follows `{lead}`"),
        false => format!("after `{lead}` came `{ours}`, and then `{theirs}`"),
    }
}

/// A text on one line, without the page's cookies or any word that may be a token.
fn safe(page: &Page, text: &str) -> String {
    let cookies = page.cookies.iter().filter(|cookie| cookie.value.len() > 3);
    let text = cookies.fold(text.to_owned(), |text, cookie| text.replace(&cookie.value, "…"));
    let text = LONG_WORD.replace_all(&text, |word: &Captures| {
        match word[0].len() >= 20 || Spellings(&word[0], "").are_random() {
            true => "…".to_owned(),
            false => word[0].to_owned(),
        }
    });
    let text = VALUE.replace_all(&text, "$1…");
    let pieces = text.split(|c: char| c.is_whitespace() || c.is_control() || c == '`');
    Vec::from_iter(pieces.filter(|piece| !piece.is_empty())).join(" ")
}
