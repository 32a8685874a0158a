//! Expressions for the places of tokens. Each holds a tag or a quotation mark, which escaped text cannot.

use mapping::{Mask, Strangers};
use regex::escape;

use super::{
    judge::Difference,
    spot::{Attribute, Spot},
    words::words,
};
use crate::model::{fault::Obstacle, masking::TokenPlace};

/// Any attributes, up to the start of another.
const ATTRIBUTES: &str = r"\s(?:[^<>]*\s)?";
/// The most words before a token in a script that its place spells out.
const MOST_CONTEXT: usize = 4;

/// The place of a token. `other` is the text of the other render, which has none of this one's tokens.
pub fn of(difference: &Difference, other: &str) -> Result<TokenPlace, Obstacle> {
    let Difference { text, span, spot, .. } = difference;
    let candidates = match spot {
        Spot::Header => return Err(Obstacle::InHeader),
        Spot::Attribute(attribute) => vec![in_attribute(text, span.start, attribute)?],
        Spot::Script => in_script(text, span.start),
        Spot::Comment | Spot::Text | Spot::Tag => Vec::new(),
    };
    if text[span.clone()].bytes().filter(u8::is_ascii_alphanumeric).count() < Strangers::SHORTEST_TOKEN {
        return Err(Obstacle::TooShort);
    }
    let is_tight = |place: &TokenPlace| {
        let tokens = Vec::from_iter(place.expression.groups(text.as_bytes()));
        tokens.iter().any(|token| token.start <= span.start && span.end <= token.end)
            && tokens.len() == place.expression.groups(other.as_bytes()).count()
            && tokens.iter().all(|token| !other.contains(&text[token.clone()]))
    };
    candidates.into_iter().find(is_tight).ok_or(Obstacle::NoAnchor)
}

fn place(before: &str, after: &str, name: &str, is_field: bool) -> Option<TokenPlace> {
    let expression = format!("(?-u){before}([A-Za-z0-9_+/=.:%|$~-]{{{},}}){after}", Strangers::SHORTEST_TOKEN);
    Some(TokenPlace { expression: Mask::try_from(expression).ok()?, name: name.to_owned(), is_field })
}

fn in_attribute(text: &str, at: usize, attribute: &Attribute) -> Result<TokenPlace, Obstacle> {
    let Attribute { element, name, start, value, key, .. } = attribute;
    let tag = format!("<{}{ATTRIBUTES}", escape(element));
    let is_policy = key.as_ref().is_some_and(|(_, key)| key.to_lowercase().contains("security-policy"));
    let found = match key {
        _ if *name == "nonce" || is_policy => return Err(Obstacle::UnnamedNonce),
        _ if attribute.is_url(text) => return Err(Obstacle::InUrl),
        _ if attribute.is_identifier() => None,
        // The server exchanges a field's whole value.
        Some((span, key)) if ["value", "content"].contains(name) => {
            let (opening, named) = (escape(&text[*start..value.start]), escape(&text[span.clone()]));
            let (before, after) = match span.start < *start {
                true => (format!("{tag}{named}{ATTRIBUTES}{opening}"), r#"["'\s>]"#.to_owned()),
                false => (format!("{tag}{opening}"), format!(r#"["']?{ATTRIBUTES}{named}"#)),
            };
            place(&before, &after, key, *name == "value")
        }
        _ => place(&(tag + &escape(&text[*start..at])), "", name, false),
    };
    found.ok_or(Obstacle::NoAnchor)
}

/// Places with ever more of the words before a token, which must stand in quotation marks.
fn in_script(text: &str, at: usize) -> Vec<TokenPlace> {
    let near = &text[text.floor_char_boundary(at.saturating_sub(200))..at];
    let labels = words(near).into_iter().rev().filter(|word| near[word.clone()].contains(char::is_alphabetic));
    let labels = Vec::from_iter(labels.take(MOST_CONTEXT).filter(|_| near.ends_with(['"', '\''])));
    let name = labels.first().map_or("", |word| near[word.clone()].trim_end_matches(':'));
    labels.iter().filter_map(|word| place(&escape(&near[word.start..]), "", name, false)).collect()
}
