//! What every page of a route has in common. A response that lacks it is an error or half a page, whatever its status.

use std::{collections::BTreeSet, sync::LazyLock};

use regex::bytes::Regex;
use serde::{Deserialize, Serialize};

/// The most marks that a frame keeps, and the most bytes in one.
const MOST_MARKS: usize = 40;
const LONGEST_MARK: usize = 60;
/// Text counts as part of the template only if this many different pages have it.
const PAGES_FOR_TEXT: usize = 3;
/// An error page has these too.
const UNIVERSAL: [&str; 8] = ["<html", "<head", "<body", "<title", "<meta", "<link", "<style", "<script"];

/// Marks of a route's template, and the way in which its pages end.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Frame {
    /// The media type, such as `text/html`.
    pub media_type: String,
    /// Whether a page may have no body.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub may_be_empty: bool,
    /// The tag or bracket that closes every page. Only comments and the like may follow it.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub end: String,
    /// Tags, ids, classes, JSON keys and texts that every page had.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub marks: BTreeSet<String>,
}

/// What a response lacks of its route's frame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Misfit {
    /// It has no body.
    Empty,
    /// It stops before the end.
    Unfinished,
    /// It has another type, or too few of the marks.
    Unlike,
}

impl Frame {
    /// The frame of these pages, each a media type and a body. Every variant of the route must be among them.
    pub fn of<'a>(pages: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Self {
        let pages = BTreeSet::from_iter(pages);
        fn common<T: PartialEq + Default>(mut each: impl Iterator<Item = T>) -> T {
            each.next().filter(|first| each.all(|other| other == *first)).unwrap_or_default()
        }
        let with_text = pages.len() >= PAGES_FOR_TEXT;
        let marks = pages.iter().map(|(_, body)| marks(body, with_text)).reduce(|a, b| &a & &b).unwrap_or_default();
        // An even sample, so that no one kind of mark takes all the places.
        let stride = marks.len().div_ceil(MOST_MARKS).max(1);
        Self {
            media_type: common(pages.iter().map(|(media_type, _)| (*media_type).to_owned())),
            may_be_empty: pages.iter().any(|(_, body)| body.trim_ascii().is_empty()),
            end: common(pages.iter().map(|(_, body)| end(body))),
            marks: marks.into_iter().step_by(stride).collect(),
        }
    }

    /// Pages of a route differ, and live data is not staging's. So a page fits if it has a third of the marks, by their
    /// length; an error page has next to none.
    pub fn misfit(&self, media_type: &str, body: &[u8]) -> Option<Misfit> {
        if body.trim_ascii().is_empty() {
            return (!self.may_be_empty).then_some(Misfit::Empty);
        }

        let ends = match self.end.as_bytes() {
            [] => true,
            [_] => matches!(body.trim_ascii_end().last(), Some(b'}' | b']')),
            end => memchr::memmem::find(body, end).is_some(),
        };
        if !ends {
            Some(Misfit::Unfinished)
        } else if self.share_in(body) < 1.0 / 3.0 || (!self.media_type.is_empty() && media_type != self.media_type) {
            Some(Misfit::Unlike)
        } else {
            None
        }
    }

    /// Whether a page has four fifths of the marks. One that fits with fewer may be made by another template.
    pub fn is_recognised_in(&self, body: &[u8]) -> bool {
        self.share_in(body) >= 0.8
    }

    /// The share of the marks that a page has, by their length.
    fn share_in(&self, body: &[u8]) -> f64 {
        let lacking = self.marks.iter().filter(|mark| memchr::memmem::find(body, mark.as_bytes()).is_none());
        1.0 - lacking.map(String::len).sum::<usize>() as f64
            / self.marks.iter().map(String::len).sum::<usize>().max(1) as f64
    }

    /// The same as [`Self::misfit`] for a variant, which may be in another language, or be a fragment or of another type. Only a whole
    /// document is compared, without the texts, and without any mark unless it is of the `same_site`.
    pub fn misfit_of_variant(&self, media_type: &str, body: &[u8], same_site: bool) -> Option<Misfit> {
        let start = body[..body.len().min(1024)].trim_ascii().to_ascii_lowercase();
        let is_document = memchr::memmem::find(&start, b"<html").is_some()
            || [&b"<?xml"[..], b"<!doctype", b"{", b"["].iter().any(|head| start.starts_with(head));
        if media_type != self.media_type || !(is_document || body.trim_ascii().is_empty()) {
            return None;
        }
        let is_markup =
            |mark: &&String| same_site && ["<", "id=", "class=", "\""].iter().any(|start| mark.starts_with(start));
        Self { marks: self.marks.iter().filter(is_markup).cloned().collect(), ..self.clone() }.misfit(media_type, body)
    }
}

fn marks(body: &[u8], with_text: bool) -> BTreeSet<String> {
    static MARK: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#"(<[a-zA-Z][\w:-]*|\b(?:id|class)="[a-zA-Z_ -]+"|"[a-zA-Z_]+":)|>\s*([^<>{}\d\s][^<>{}\d]{7,})"#)
            .expect("it is valid")
    });
    let found = MARK.captures_iter(body).filter_map(|found| found.get(1).or(found.get(2).filter(|_| with_text)));
    let texts = found
        .filter_map(|mark| str::from_utf8(mark.as_bytes()).ok())
        .map(|mark| mark[..mark.floor_char_boundary(LONGEST_MARK)].trim_end());
    texts.filter(|mark| !UNIVERSAL.contains(mark)).map(str::to_owned).collect()
}

/// The bracket that ends a JSON text, or the tag that closes a document's root.
fn end(body: &[u8]) -> String {
    static ROOT: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"<([a-zA-Z][\w:-]*)").expect("it is valid"));
    let body = body.trim_ascii();
    if let [b'{' | b'[', .., last @ (b'}' | b']')] = body {
        return char::from(*last).into();
    }
    let root = ROOT.captures(body).map(|root| String::from_utf8_lossy(&root[1]).into_owned());
    let is_document = |root: &String| root.eq_ignore_ascii_case("html") || body.starts_with(b"<?xml");
    let closing = root.filter(is_document).map(|root| format!("</{root}>"));
    closing.filter(|tag| memchr::memmem::find(body, tag.as_bytes()).is_some()).unwrap_or_default()
}

#[test]
fn errors_and_half_pages_do_not_fit_but_other_rows_do() {
    let page = |title: &str, more: &str| {
        format!("<html><head></head><body><h1>{title}</h1>{more}<p>Thank you for reading.</p></body></html>")
    };
    let samples = [page("One", "<ul>"), page("Two", "<ul>"), page("Three", "<ul>")];
    let frame = Frame::of(samples.iter().map(|body| ("text/html", body.as_bytes())));
    let misfit = |body: &str| frame.misfit("text/html", body.as_bytes());
    assert_eq!(misfit(&(page("Four", "") + "<!-- 0.2 s -->")), None);
    assert_eq!(misfit(" \n"), Some(Misfit::Empty));
    assert_eq!(misfit(&samples[0][..70]), Some(Misfit::Unfinished));
    assert_eq!(
        misfit("<html><head></head><body><h1>Error</h1><p>Cannot connect</p></body></html>"),
        Some(Misfit::Unlike)
    );

    let frame = Frame::of([("application/json", &br#"{"title":"One","price":1}"#[..])]);
    let misfits = [r#"{"title":"Two","price":2}"#, r#"{"title":"Tw"#, r#"{"error":"no database"}"#]
        .map(|body| frame.misfit("application/json", body.as_bytes()));
    assert_eq!(misfits, [None, Some(Misfit::Unfinished), Some(Misfit::Unlike)]);
}
