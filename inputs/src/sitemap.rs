//! XML sitemaps and their indexes.

use std::{
    collections::{HashSet, VecDeque},
    path::Path,
};

use anyhow::{Context, bail, ensure};
use quick_xml::events::Event;
use url::{Position, Url};

use crate::files;

/// The sitemap protocol's own limit on a file.
pub const MOST_BYTES: usize = 50 << 20;
const MOST_SITEMAPS: usize = 1000;

/// The pages of a sitemap and of the sitemaps that it lists, until there are `limit` or more. `first` is a file, or
/// else a path on the site. `fetch` is given paths only, so a sitemap cannot lead to another host.
pub async fn read(
    first: &str,
    limit: usize,
    fetch: impl AsyncFn(&str) -> anyhow::Result<Vec<u8>>,
) -> anyhow::Result<Vec<Url>> {
    let (mut queue, mut seen, mut pages) = (VecDeque::from([first.to_owned()]), HashSet::new(), Vec::new());
    for number in 0.. {
        let Some(name) = queue.pop_front().filter(|_| pages.len() < limit) else { break };
        ensure!(number < MOST_SITEMAPS, "{first} leads to more than {MOST_SITEMAPS} sitemaps; give one of them");
        let is_file = number == 0 && (Path::new(&name).exists() || !name.starts_with('/'));
        let bytes = match is_file {
            true => files::read_up_to(name.as_ref(), MOST_BYTES as u64),
            false => fetch(&name).await.and_then(|bytes| files::unpacked(bytes, MOST_BYTES as u64)),
        };
        let parsed = bytes.and_then(|bytes| locations(&mapping::text::decode(&bytes)?));
        let (is_index, found) = parsed.with_context(|| format!("cannot use the sitemap {name}"))?;
        let new = found.into_iter().filter(|url| seen.insert(url.clone()));
        if is_index { queue.extend(new.map(|url| target(&url).to_owned())) } else { pages.extend(new) }
    }
    Ok(pages)
}

/// A URL's path and query.
pub fn target(url: &Url) -> &str {
    &url[Position::BeforePath..Position::AfterQuery]
}

/// Whether this is an index of sitemaps, and each `<loc>`.
fn locations(text: &str) -> anyhow::Result<(bool, Vec<Url>)> {
    let (mut reader, mut is_index, mut found) = (quick_xml::Reader::from_str(text), false, Vec::new());
    loop {
        match reader.read_event()? {
            Event::Start(tag) if tag.name().as_ref() == "sitemapindex" => is_index = true,
            Event::Start(tag) if tag.name().as_ref() == "loc" => {
                let inner = reader.read_text(tag.name())?;
                let inner = inner.trim();
                let literal = inner.strip_prefix("<![CDATA[").and_then(|rest| rest.strip_suffix("]]>"));
                let address = literal.map_or_else(|| quick_xml::escape::unescape(inner), |text| Ok(text.into()))?;
                let url = Url::parse(&address).ok().filter(Url::has_host);
                found.push(url.with_context(|| format!("{address:?} is not a whole URL"))?);
            }
            Event::Eof if found.is_empty() => bail!("it has no <loc>; give an XML sitemap"),
            Event::Eof => return Ok((is_index, found)),
            _ => {}
        }
    }
}
