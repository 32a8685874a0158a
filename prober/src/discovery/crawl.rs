//! Following staging's links, sitemap and search forms as a stranger, with GET alone.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};

use inputs::{address::target, kinds, pages::Pages, sitemap};
use mapping::routes;
use reqwest::{
    Url,
    header::{CONTENT_TYPE, LOCATION},
};
use scraper::{ElementRef, Html, Selector};

use crate::visitor::{Page, VisitError, Visitor};

/// The most URLs that are fetched of those that differ only in their numbers and query values, or their last segment.
const MOST_ALIKE: usize = 30;
/// No further file of a sitemap is read once it has given this many URLs.
const MOST_LISTED: usize = 5000;
/// How many words each search form is given.
const SEARCHES: usize = 3;

/// The URLs that are still to be fetched.
#[derive(Default)]
struct Queue {
    targets: VecDeque<String>,
    seen: HashSet<String>,
    /// How many have been seen of each family.
    alike: HashMap<String, usize>,
}

impl Queue {
    fn offer(&mut self, target: &str) {
        let target = kinds::without_tracking(target);
        if !kinds::is_action(&target) && !kinds::is_static(&target) && self.seen.insert(target.clone()) {
            let count = self.alike.entry(routes::family(&target)).or_default();
            *count += 1;
            self.targets.extend((*count <= MOST_ALIKE).then_some(target));
        }
    }
}

/// Adds the pages that answer with 200. Links may name staging, or the site that it is a copy of.
pub async fn crawl(site: &Visitor, most: u16, pages: &mut Pages) -> Result<(), VisitError> {
    let mut queue = Queue::default();
    queue.offer("/");
    for number in 0..most {
        let Some(next) = queue.targets.pop_front() else { break };
        let page = site.stranger().send(&next, None).await?;
        for link in leads(&page, number == 0) {
            if link.scheme().starts_with("http") && (site.is_at(&link) || link.host_str() == pages.site()) {
                queue.offer(target(&link));
            }
        }
        if page.status == 200 {
            pages.add_found(None, &next);
        }
        if number == 0 {
            listed(site).await.iter().for_each(|url| queue.offer(target(url)));
        }
    }
    Ok(())
}

/// The bytes of a sitemap or the like, from staging.
pub async fn download(site: &Visitor, target: &str) -> anyhow::Result<Vec<u8>> {
    let Page { status, body, .. } = site.stranger().navigate(target, None).await?;
    anyhow::ensure!(status == 200, "it is no file, and staging answers with status {status}; check the path");
    Ok(body)
}

/// The URLs of the sitemap that `robots.txt` names, or else of the usual one. A site need have neither.
async fn listed(site: &Visitor) -> Vec<Url> {
    let fetch = async |target: &str| download(site, target).await;
    let robots = String::from_utf8_lossy(&fetch("/robots.txt").await.unwrap_or_default()).into_owned();
    let mut lines = robots.lines().filter_map(|line| line.split_once(':'));
    let named = lines.find(|(name, _)| name.trim().eq_ignore_ascii_case("sitemap")).map(|(_, url)| url.trim());
    // A whole URL is never taken for a file's name.
    let first = named.filter(|url| Url::parse(url).is_ok_and(|url| url.has_host() && !kinds::is_action(target(&url))));
    sitemap::read(first.unwrap_or("http://staging/sitemap.xml"), MOST_LISTED, fetch).await.unwrap_or_default()
}

fn select<'a>(within: ElementRef<'a>, selector: &str) -> Vec<ElementRef<'a>> {
    within.select(&Selector::parse(selector).expect("a fixed selector")).collect()
}

/// Where a page leads, but for links that scripts turn into other methods and those that robots are told not to follow.
/// Feeds and the like, of which every page has some, are taken from the front page alone, and so are search forms.
fn leads(page: &Page, is_front: bool) -> Vec<Url> {
    let header = |name| page.headers.get(name).and_then(|value| value.to_str().ok());
    if !header(CONTENT_TYPE).is_some_and(|kind| kind.contains("html")) || page.status != 200 {
        return Vec::from_iter(header(LOCATION).and_then(|link| page.url.join(link).ok()));
    }
    let html = Html::parse_document(&String::from_utf8_lossy(&page.body));
    let plain = "a:not([rel~=nofollow], [data-method], [data-turbo-method], [data-confirm], [onclick], [download])";
    let alternates =
        if is_front { "link[rel~=alternate]:not([type$=oembed])" } else { "link[rel~=alternate][hreflang]" };
    let links = select(html.root_element(), &format!("{plain}, {alternates}"));
    let links = links.iter().filter_map(|link| page.url.join(link.attr("href")?).ok());
    links.chain(if is_front { searches(html.root_element(), &page.url) } else { Vec::new() }).collect()
}

/// What a page's search forms would ask for, given some words of its links. A search form is sent by GET, and has one
/// field to fill.
fn searches(page: ElementRef, url: &Url) -> Vec<Url> {
    let words = select(page, "a").into_iter().flat_map(|link| link.text()).flat_map(str::split_whitespace);
    let words = BTreeSet::from_iter(words.filter(|word| word.len() > 3 && word.chars().all(char::is_alphabetic)));
    let mut found = Vec::new();
    for form in select(page, "form:not([method]), form[method=get i]") {
        let fields = select(form, "input[name]:not([type=submit], [type=image]), select[name], textarea[name]");
        let is_hidden = |field: &ElementRef| field.attr("type") == Some("hidden");
        let open = Vec::from_iter(fields.iter().filter(|field| !is_hidden(field)));
        let ([field], Ok(mut action)) = (&open[..], url.join(form.attr("action").unwrap_or_default())) else {
            continue;
        };
        let is_text = field.value().name() == "input" && matches!(field.attr("type"), None | Some("search" | "text"));
        for word in words.iter().take(SEARCHES).filter(|_| is_text) {
            let pairs = fields.iter().filter_map(|each| {
                Some((each.attr("name")?, if is_hidden(each) { each.attr("value").unwrap_or_default() } else { word }))
            });
            action.query_pairs_mut().clear().extend_pairs(pairs);
            found.push(action.clone());
        }
    }
    found
}
