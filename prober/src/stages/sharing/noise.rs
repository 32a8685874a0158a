//! Spans that differ between two renders with no write between them, and the masks that hide them.

use std::{ops::Range, sync::LazyLock};

use mapping::{Mask, masked};
use regex::{Regex, escape};

use super::fault::Fault;
use crate::visitor::Page;

const MOST_MASKS: usize = 64;
/// The most words before a span that its mask spells out to tell it from others.
const MOST_CONTEXT: usize = 12;
const DAY: u64 = 86_400;
const WORD: &str = r#"[^\s"'<>&=;,(){}\[\]]+"#;

fn fixed(expression: &str) -> Regex {
    Regex::new(expression).expect("a fixed expression")
}

static DIGITS: LazyLock<Regex> = LazyLock::new(|| fixed("[0-9]+"));
/// What stands before a secret.
static SECRET: LazyLock<Regex> = LazyLock::new(|| {
    fixed(r"(?i)(csrf|xsrf|token|nonce|secret|session|security-policy|signature|\bsid\b|\bvalue\s*=)[^<>\n]{0,40}$")
});
/// What stands before the id of a request or of an element.
static LABEL: LazyLock<Regex> = LazyLock::new(|| {
    fixed(r#"(?i)(request|trace|span|correlation|transaction|ray)[-_ ]?id[^<>]{0,16}$|\s(id|for|aria-\w+)=["']?$"#)
});
/// The start of a time of day, or of a number with a unit.
static CLOCK: LazyLock<Regex> =
    LazyLock::new(|| fixed(r"^(\S*\d:\d\d:\d\d|[\d.]+ ?(ms|us|ns|s|secs?|seconds?|milliseconds?|[KM]i?B)\b)"));
/// The start of a Unix time, in seconds or milliseconds.
static EPOCH: LazyLock<Regex> = LazyLock::new(|| fixed(r"^([0-9]{10})([0-9]{3})?\b"));
/// A word that is long enough to be a token.
static RANDOM: LazyLock<Regex> = LazyLock::new(|| fixed(r"^[\w+/.:-]{16,}$"));

/// Adds masks until the two pages are alike. A visitor's own token is masked only with `tokens`.
pub fn learn(masks: &mut Vec<Mask>, one: &Page, other: &Page, tokens: bool) -> Result<(), Fault> {
    if one.digest(masks) == other.digest(masks) {
        return Ok(());
    }
    let mut more = masks.clone();
    let lines = |page: &Page| -> Vec<String> {
        let lines = mapping::lines(page.headers()).into_iter().chain([page.body.clone()]);
        lines.map(|text| String::from_utf8_lossy(&masked(&text, masks)).into_owned()).collect()
    };
    let (ours, theirs) = (lines(one), lines(other));
    for (at, (ours_now, theirs_now)) in ours.iter().zip(&theirs).enumerate().filter(|(_, (a, b))| a != b) {
        more.extend(masks_between(ours_now, theirs_now, at + 1 < ours.len(), tokens)?);
    }
    if more.len() > MOST_MASKS || one.digest(&more) != other.digest(&more) {
        return Err(Fault::Unsteady);
    }
    *masks = more;
    Ok(())
}

fn words(text: &str) -> Vec<Range<usize>> {
    let parts = text.split(|c: char| c.is_whitespace() || "\"'<>&=;,(){}[]".contains(c));
    let start = |word: &str| word.as_ptr().addr() - text.as_ptr().addr();
    parts.filter(|word| !word.is_empty()).map(|word| start(word)..start(word) + word.len()).collect()
}

/// Masks for the words in which two texts differ. The last word's mask comes first, because its context may hold the
/// words before it.
fn masks_between(text: &str, other: &str, is_header: bool, tokens: bool) -> Result<Vec<Mask>, Fault> {
    let (ours, theirs) = (words(text), words(other));
    if ours.len() != theirs.len() {
        return Err(Fault::Unsteady);
    }
    let mut classes = vec![None; ours.len()];
    for (at, (span, same)) in ours.iter().zip(&theirs).enumerate() {
        let (word, counterpart) = (&text[span.clone()], &other[same.clone()]);
        if word != counterpart {
            if !tokens {
                judge(text, span, is_header)?;
            }
            let digits = |word: &str| DIGITS.replace_all(&escape(word), "[0-9]+").into_owned();
            let is_number = digits(word) == digits(counterpart) && is_clock(&text[span.start..]);
            classes[at] = Some(if is_number { digits(word) } else { WORD.to_owned() });
        }
    }
    let noisy: Vec<_> = (0..ours.len()).filter(|at| classes[*at].is_some()).collect();
    if noisy.len() > 4 * MOST_MASKS {
        return Err(Fault::Unsteady);
    }
    let mut masks = Vec::<Regex>::new();
    for &at in noisy.iter().rev() {
        if masks.iter().any(|mask| mask.find_iter(text).any(|found| found.range().contains(&ours[at].start))) {
            continue;
        }
        // A number's unit is what best tells it from a price.
        let has_unit = classes.get(at + 1) == Some(&None) && &text[ours[at].end..ours[at + 1].start] == " ";
        let last = at + usize::from(has_unit && classes[at].as_deref() != Some(WORD));
        let spelt = |first: usize| {
            let piece = |at: usize| {
                let gap = &text[if at == first { ours[at].start } else { ours[at - 1].end }..ours[at].start];
                escape(gap) + &classes[at].clone().unwrap_or_else(|| escape(&text[ours[at].clone()]))
            };
            Regex::new(&(first..=last).map(piece).collect::<String>()).ok()
        };
        let hides_only_noise = |mask: &Regex| {
            mask.find_iter(text).all(|found| noisy.iter().any(|at| found.range().contains(&ours[*at].start)))
        };
        let starts = (at.saturating_sub(MOST_CONTEXT)..at).rev().filter(|first| classes[*first].is_none());
        masks.push(starts.filter_map(spelt).find(hides_only_noise).ok_or(Fault::Unsteady)?);
    }
    masks.iter().map(|mask| mask.as_str().to_owned().try_into().map_err(|_| Fault::Unsteady)).collect()
}

/// Whether a text starts with a time or a measurement. A Unix time looks like any other long number, such as a
/// visitor's id, so it counts only if it is about now.
fn is_clock(text: &str) -> bool {
    let seconds = EPOCH.captures(text).and_then(|found| found[1].parse::<i64>().ok());
    CLOCK.is_match(text) || seconds.is_some_and(|seconds| seconds.abs_diff(jiff::Timestamp::now().as_second()) < DAY)
}

/// Fails unless a span is noise: a clock, a timing, a request's id, or anything in a comment or a header.
fn judge(text: &str, span: &Range<usize>, is_header: bool) -> Result<(), Fault> {
    let before = &text[..span.start];
    let near = &before[before.floor_char_boundary(before.len().saturating_sub(200))..];
    let in_comment = before.rfind("<!--") > before.rfind("-->");
    match () {
        _ if SECRET.is_match(near) => Err(Fault::Token),
        _ if is_header || in_comment || LABEL.is_match(near) || is_clock(&text[span.start..]) => Ok(()),
        _ if RANDOM.is_match(&text[span.clone()]) => Err(Fault::Token),
        _ => Err(Fault::Unsteady),
    }
}
