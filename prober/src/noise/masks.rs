//! Expressions that hide noise, and nothing else in the page.

use std::ops::Range;

use regex::{Regex, escape};

use super::{
    clock::Reading,
    judge::{Difference, Nature},
    spot::Spot,
    words::{WORD, with_any_numbers},
};

/// The most words before a span that its mask spells out to tell it from others.
const MOST_CONTEXT: usize = 12;
/// The longest attribute that is taken to be a date as a whole.
const LONGEST_DATE: usize = 32;

/// A word that differs: its place among its text's words, and what it is.
pub type Judged<'a> = (usize, Difference<'a>, Nature);

/// Masks for the words that are not tokens, or else the place in `judged` of one that no mask can single out. The last
/// word's mask comes first, because its context may hold the words before it.
pub fn of(text: &str, words: &[Range<usize>], judged: &[Judged]) -> Result<Vec<Regex>, usize> {
    let mut classes = vec![None; words.len()];
    judged.iter().for_each(|(at, difference, nature)| classes[*at] = Some(class(difference, *nature)));
    let hides_only_noise = |mask: &Regex| {
        mask.find_iter(text).all(|found| judged.iter().any(|(at, ..)| found.range().contains(&words[*at].start)))
    };
    let (mut masks, mut hidden) = (Vec::new(), Vec::<Range<usize>>::new());
    for (place, (at, difference, nature)) in judged.iter().enumerate().rev() {
        let at = *at;
        if *nature == Nature::Token || hidden.iter().any(|span| span.contains(&words[at].start)) {
            continue;
        }
        // A number's unit is what best tells it from a price.
        let has_unit = matches!(nature, Nature::Clock(_))
            && classes.get(at + 1) == Some(&None)
            && &text[words[at].end..words[at + 1].start] == " ";
        let last = at + usize::from(has_unit);
        let spelt = |first: usize| {
            let piece = |at: usize| {
                let gap = &text[if at == first { words[at].start } else { words[at - 1].end }..words[at].start];
                escape(gap) + &classes[at].clone().unwrap_or_else(|| literal(&text[words[at].clone()]))
            };
            let ends_in_digit = text[words[last].clone()].ends_with(|c: char| c.is_ascii_digit());
            let end = if ends_in_digit && classes[last].as_deref() != Some(WORD) { r"(?-u:\b)" } else { "" };
            Regex::new(&((first..=last).map(piece).collect::<String>() + end)).ok()
        };
        let starts = (at.saturating_sub(MOST_CONTEXT)..at).rev().filter(|first| classes[*first].is_none());
        let mut candidates = whole_date(difference, *nature).into_iter().chain(starts.filter_map(spelt));
        let mask = candidates.find(hides_only_noise).ok_or(place)?;
        hidden.extend(mask.find_iter(text).map(|found| found.range()));
        masks.push(mask);
    }
    Ok(masks)
}

fn class(difference: &Difference, nature: Nature) -> String {
    match (nature, &difference.spot) {
        // A token is taken out before the masks apply.
        (Nature::Token, _) => format!("(?:{WORD})?"),
        (Nature::Clock(_), _) => with_any_numbers(difference.spellings.0),
        (_, Spot::Header | Spot::Comment) => WORD.to_owned(),
        _ => difference.spellings.class(),
    }
}

/// An expression for a word that did not differ. The half of the day will, in time.
fn literal(word: &str) -> String {
    match word.trim_end_matches('.').to_lowercase().as_str() {
        "am" | "pm" => "[AaPp][Mm]".to_owned(),
        _ => escape(word),
    }
}

/// A mask for the whole of a `meta` tag's short content that holds the time. The date beside it will change too.
fn whole_date(difference: &Difference, nature: Nature) -> Option<Regex> {
    let (Spot::Attribute(attribute), Nature::Clock(Reading::Time | Reading::Stamp)) = (&difference.spot, nature) else {
        return None;
    };
    let opening = escape(&difference.text[attribute.tag_start..attribute.value.start]);
    let is_date = attribute.element == "meta" && attribute.value.len() <= LONGEST_DATE;
    is_date.then(|| Regex::new(&format!(r#"{opening}[^"'<>]*"#)).ok()).flatten()
}
