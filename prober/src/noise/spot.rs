//! Where in a page a word stands.

use std::{ops::Range, sync::LazyLock};

use regex::Regex;

use super::words::fixed;

/// The most bytes before a word that can say what it is.
const LONGEST_LABEL: usize = 40;

static ATTRIBUTE: LazyLock<Regex> =
    LazyLock::new(|| fixed(r#"([A-Za-z0-9_:@.-]+) *= *(?:"([^"]*)"|'([^']*)'|([^ \t\r\n>]+))"#));

/// The kinds of text in a response.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Header,
    /// JSON or JavaScript.
    Script,
    /// HTML or plain text, which people read.
    Page,
    /// XML, which programs read.
    Feed,
}

/// The kinds of place for a word.
pub enum Spot<'a> {
    Header,
    Comment,
    Script,
    /// Between tags.
    Text,
    /// In a tag, but in no attribute's value.
    Tag,
    Attribute(Attribute<'a>),
}

/// The attribute in whose value a word stands.
pub struct Attribute<'a> {
    pub element: &'a str,
    pub name: &'a str,
    /// Where its tag and its name begin, and the span of its value.
    pub tag_start: usize,
    pub start: usize,
    pub value: Range<usize>,
    /// Another attribute that names the element: its whole span, and its value.
    pub key: Option<(Range<usize>, &'a str)>,
}

impl<'a> Spot<'a> {
    pub fn of(text: &'a str, at: usize, source: Source) -> Self {
        let before = &text[..at];
        let is_after = |opening: &str, closing: &str| before.rfind(opening) > before.rfind(closing);
        let opens_tag = |start: &usize| text[start + 1..].starts_with(|c: char| c.is_ascii_alphabetic());
        let tag = before.rfind('<').filter(|start| is_after("<", ">") && opens_tag(start));
        let in_script = is_after("<script", "</script") && tag != before.rfind("<script");
        match (source, tag) {
            (Source::Header, _) => Self::Header,
            (Source::Script, _) => Self::Script,
            _ if in_script => Self::Script,
            _ if is_after("<!--", "-->") => Self::Comment,
            (_, Some(start)) => Attribute::of(text, start, at).map_or(Self::Tag, Self::Attribute),
            (_, None) => Self::Text,
        }
    }

    /// The text that says what the word at this place is: an attribute's name, a key, or the words before it.
    pub fn label(&self, text: &str, at: usize) -> String {
        let near = &text[text.floor_char_boundary(at.saturating_sub(LONGEST_LABEL))..at];
        match self {
            Self::Header => text[..at].to_owned(),
            Self::Attribute(Attribute { name, value, key, .. }) => {
                let key = key.as_ref().filter(|_| ["value", "content"].contains(name)).map_or("", |(_, key)| key);
                format!("{key} {name} {}", &text[value.start..at])
            }
            Self::Script => near.rsplit(['<', '>', '\n', ',', ';', '{']).next().unwrap_or(near).to_owned(),
            // A label often has an element of its own.
            Self::Text => near.to_owned(),
            Self::Comment | Self::Tag => near.rsplit(['<', '>', '\n']).next().unwrap_or(near).to_owned(),
        }
    }
}

impl<'a> Attribute<'a> {
    fn of(text: &'a str, tag_start: usize, at: usize) -> Option<Self> {
        let tag = &text[tag_start..text[at..].find('>').map_or(text.len(), |end| at + end)];
        let shifted = |span: Range<usize>| span.start + tag_start..span.end + tag_start;
        let all = Vec::from_iter(ATTRIBUTE.captures_iter(tag).filter_map(|found| {
            let value = found.iter().skip(2).flatten().next()?;
            Some((found.get(1)?.as_str(), shifted(found.get(0)?.range()), shifted(value.range())))
        }));
        let (name, whole, value) = all.iter().find(|(.., value)| value.contains(&at))?.clone();
        let keyed_by = |key: &&str| all.iter().find(|(other, ..)| other == key && *other != name);
        let key = ["name", "http-equiv", "property", "id"].iter().find_map(keyed_by);
        Some(Self {
            element: tag[1..].split(char::is_whitespace).next()?,
            name,
            tag_start,
            start: whole.start,
            value,
            key: key.map(|(_, whole, value)| (whole.clone(), &text[value.clone()])),
        })
    }

    /// Whether a browser would request its value.
    pub fn is_url(&self, text: &str) -> bool {
        ["href", "src", "srcset", "action", "formaction"].contains(&self.name) || text[self.value.clone()].contains('?')
    }

    /// Whether it only ties elements together.
    pub fn is_identifier(&self) -> bool {
        ["id", "for", "name", "form", "list"].contains(&self.name) || self.name.starts_with("aria-")
    }
}
