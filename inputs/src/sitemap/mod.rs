//! Sitemaps, in XML or as text, and the indexes that list them.

mod document;

use std::{
    collections::{HashSet, VecDeque},
    fmt,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use url::Url;

use self::document::Document;
use crate::{address, files, kinds, secrets};

/// The sitemap protocol's own limit on a file.
pub const MOST_BYTES: usize = 50 << 20;
const MOST_SITEMAPS: usize = 1000;

/// Where a sitemap is read from.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Place {
    File(PathBuf),
    /// Only its path and query are requested, and from the site, whatever host it names.
    Site(Url),
}

/// The pages of a sitemap and of the sitemaps that it lists, until there are `limit` or more.
///
/// `first` is a file, or else a path or URL on the site. `fetch` is given paths only, so a sitemap cannot lead to
/// another host. A listed sitemap that is missing, empty or broken gets a warning on standard error; finding no page at
/// all is an error. Use [`address::of`] on the pages, since a relative one has no true host.
pub async fn read(
    first: &str,
    limit: usize,
    fetch: impl AsyncFn(&str) -> anyhow::Result<Vec<u8>>,
) -> anyhow::Result<Vec<Url>> {
    let start =
        address::url(first).filter(|_| !Path::new(first).exists()).map_or(Place::File(first.into()), Place::Site);
    let (mut queue, mut listed) = (VecDeque::from([start.clone()]), HashSet::from([start.clone()]));
    let (mut pages, mut seen) = (Vec::new(), HashSet::new());
    for number in 0.. {
        let Some(place) = queue.pop_front().filter(|_| pages.len() < limit.max(1)) else { break };
        ensure!(number < MOST_SITEMAPS, "{start} leads to more than {MOST_SITEMAPS} sitemaps; give one of them");
        let document = match place.load(number == 0, &fetch).await {
            Ok(document) => document,
            Err(error) if number == 0 => return Err(error).context(format!("cannot use the sitemap {place}")),
            Err(error) => {
                eprintln!("Skipped the sitemap {place}: {error:#}.");
                continue;
            }
        };
        let mut unusable = Vec::new();
        for location in &document.locations {
            match place.resolve(location) {
                None => unusable.push(location),
                Some(url) if document.is_index => {
                    let child = place.file_beside(location).map_or(Place::Site(url), Place::File);
                    queue.extend(listed.insert(child.clone()).then_some(child));
                }
                Some(url) => pages.extend(seen.insert(url.clone()).then_some(url)),
            }
        }
        if let Some(example) = unusable.first().map(|location| secrets::redact(location)) {
            eprintln!(
                "Skipped {} entries of the sitemap {place} that are not URLs, such as {example:.80?}.",
                unusable.len()
            );
        }
    }
    ensure!(!pages.is_empty(), "the sitemap {start} leads to no page; give another");
    Ok(pages)
}

impl Place {
    /// `is_chosen` says that the user named this sitemap, and not an index.
    async fn load(
        &self,
        is_chosen: bool,
        fetch: impl AsyncFn(&str) -> anyhow::Result<Vec<u8>>,
    ) -> anyhow::Result<Document> {
        let bytes = match self {
            Self::File(path) => files::read_up_to(path, MOST_BYTES as u64)?,
            Self::Site(url) => {
                let target = address::target(url);
                let is_named_as_one = target.to_lowercase().contains("sitemap") || url.path().contains(".xml");
                ensure!(is_chosen || is_named_as_one || !kinds::is_action(target), "it looks like an action");
                files::unpacked(fetch(target).await?, MOST_BYTES as u64)?
            }
        };
        Document::parse(&bytes)
    }

    /// The URL that a location in this sitemap stands for.
    fn resolve(&self, location: &str) -> Option<Url> {
        // `example.com/a` is a URL that has lost its scheme, and as a relative path would be one that does not exist.
        let lacks_scheme = location.split_once('/').is_some_and(|(first, _)| first.trim_matches('.').contains('.'));
        if location.is_empty() || lacks_scheme {
            return None;
        }
        let url = match self {
            Self::Site(base) => base.join(location),
            Self::File(_) => address::url("/")?.join(location),
        };
        url.ok().filter(|url| matches!(url.scheme(), "http" | "https"))
    }

    /// The file in this one's directory that a bare name stands for, if there is one.
    fn file_beside(&self, name: &str) -> Option<PathBuf> {
        let Self::File(path) = self else { return None };
        Some(path.with_file_name(name)).filter(|file| !name.contains('/') && file.is_file())
    }
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(out),
            Self::Site(url) => secrets::redact(address::target(url)).fmt(out),
        }
    }
}
