//! What one sitemap says. The protocol allows XML, an RSS or Atom feed, or a text file; `robots.txt` lists sitemaps.

use anyhow::{bail, ensure};
use encoding_rs::Encoding;
use quick_xml::events::{BytesStart, Event};

use crate::{address, list};

const CURE: &str = "give an XML sitemap, or a text file with a URL on each line";

/// One sitemap, or one index of sitemaps.
pub struct Document {
    /// Whether the locations are further sitemaps, and not pages.
    pub is_index: bool,
    /// The URLs as they are written, which may be relative. There is at least one.
    pub locations: Vec<String>,
}

impl Document {
    pub fn parse(bytes: &[u8]) -> anyhow::Result<Self> {
        let text = mapping::text::decode(bytes).or_else(|error| in_declared_encoding(bytes).ok_or(error))?;
        let text = text.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        let document = if text.starts_with('<') { Self::from_xml(text)? } else { Self::from_text(text)? };
        ensure!(!document.locations.is_empty(), "it lists no URL");
        Ok(document)
    }

    fn from_text(text: &str) -> anyhow::Result<Self> {
        let lines = || list::entries(text).map(|(_, line)| line);
        let directives = lines().filter_map(|line| line.split_once(':'));
        let sitemaps = directives.filter(|(name, _)| name.trim().eq_ignore_ascii_case("sitemap"));
        let locations: Vec<_> = sitemaps.map(|(_, url)| url.trim().to_owned()).collect();
        if !locations.is_empty() {
            return Ok(Self { is_index: true, locations });
        }
        // Any word would pass for a relative URL, so a text file's must be whole or start with a slash.
        if let Some((number, _)) = list::entries(text).find(|(_, line)| address::url(line).is_none()) {
            bail!("line {number} is not a URL; {CURE}");
        }
        Ok(Self { is_index: false, locations: lines().map(str::to_owned).collect() })
    }

    fn from_xml(text: &str) -> anyhow::Result<Self> {
        let mut reader = quick_xml::Reader::from_str(text);
        // Many sitemaps leave the `&` of a query as it is.
        reader.config_mut().allow_dangling_amp = true;
        let root = loop {
            match reader.read_event()? {
                Event::Start(tag) | Event::Empty(tag) => break tag.name().as_ref().to_lowercase(),
                Event::Eof => bail!("it has no element; {CURE}"),
                _ => {}
            }
        };
        // Only elements in the root's namespace count: `<image:loc>` is not a page.
        let (prefix, kind) = root.split_at(root.find(':').map_or(0, |colon| colon + 1));
        let wanted = match kind {
            "urlset" | "sitemapindex" => format!("{prefix}loc"),
            "rss" | "feed" => format!("{prefix}link"),
            _ => bail!("it is <{root:.40}>, not <urlset> or <sitemapindex>; {CURE}"),
        };
        let is_wanted = |tag: &BytesStart| tag.name().as_ref().eq_ignore_ascii_case(&wanted);
        let mut locations = Vec::new();
        loop {
            match reader.read_event()? {
                Event::Start(tag) | Event::Empty(tag) if kind == "feed" && is_wanted(&tag) => {
                    locations.extend(atom_page(&tag));
                }
                Event::Start(tag) if is_wanted(&tag) => locations.push(unescaped(&reader.read_text(tag.name())?)),
                Event::Eof => return Ok(Self { is_index: kind == "sitemapindex", locations }),
                _ => {}
            }
        }
    }
}

/// The page that an Atom `<link>` names, unless it is a link of another kind.
fn atom_page(link: &BytesStart) -> Option<String> {
    let attribute = |name| link.try_get_attribute(name).ok().flatten().map(|found| unescaped(&found.value));
    attribute("href").filter(|_| attribute("rel").is_none_or(|kind| kind == "alternate"))
}

fn unescaped(text: &str) -> String {
    let text = text.trim();
    match text.strip_prefix("<![CDATA[").and_then(|rest| rest.strip_suffix("]]>")) {
        Some(literal) => literal.trim().to_owned(),
        None => quick_xml::escape::unescape(text).unwrap_or(text.into()).into_owned(),
    }
}

/// Decodes a file that starts like `<?xml version="1.0" encoding="ISO-8859-1"?>`.
fn in_declared_encoding(bytes: &[u8]) -> Option<String> {
    let start = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
    let declaration = start.trim_start().strip_prefix("<?xml")?.split("?>").next()?;
    let label = declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
    let text = Encoding::for_label(label.as_bytes())?.decode_without_bom_handling_and_without_replacement(bytes)?;
    Some(text.into_owned())
}
