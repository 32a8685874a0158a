//! Following staging's links as a stranger, with GET alone.

use std::collections::{HashMap, HashSet, VecDeque};

use inputs::{address::target, kinds, pages::Pages};
use mapping::routes;
use reqwest::header::{CONTENT_TYPE, LOCATION};
use scraper::{Html, Selector};

use crate::visitor::{Page, VisitError, Visitor};

/// The most URLs that are fetched of those that differ only in their numbers and query values, or their last segment.
const MOST_ALIKE: usize = 30;

/// Adds the pages that answer with 200. Links may name staging, or the site that it is a copy of.
pub async fn crawl(site: &Visitor, most: u16, pages: &mut Pages) -> Result<(), VisitError> {
    let mut queue = VecDeque::from(["/".to_owned()]);
    let (mut seen, mut alike) = (HashSet::from(["/".to_owned()]), HashMap::<_, usize>::new());
    for _ in 0..most {
        let Some(next) = queue.pop_front() else { break };
        let page = site.stranger().send(&next, None).await?;
        for link in links(&page).iter().filter_map(|link| page.url.join(link).ok()) {
            let ours = link.scheme().starts_with("http") && (site.is_at(&link) || link.host_str() == pages.site());
            let link = kinds::without_tracking(target(&link));
            if ours && !kinds::is_action(&link) && !kinds::is_static(&link) && seen.insert(link.clone()) {
                let count = alike.entry(routes::family(&link)).or_default();
                *count += 1;
                queue.extend((*count <= MOST_ALIKE).then_some(link));
            }
        }
        if page.status == 200 {
            pages.add_found(None, &next);
        }
    }
    Ok(())
}

/// A page's links, but for those that scripts turn into other methods and those that robots are told not to follow.
fn links(page: &Page) -> Vec<String> {
    let header = |name| page.headers.get(name).and_then(|value| value.to_str().ok());
    if !header(CONTENT_TYPE).is_some_and(|kind| kind.contains("html")) || page.status != 200 {
        return Vec::from_iter(header(LOCATION).map(str::to_owned));
    }
    let plain =
        "a[href]:not([rel~=nofollow], [data-method], [data-turbo-method], [data-confirm], [onclick], [download]),
        link[rel~=alternate][href]";
    let plain = Selector::parse(plain).expect("a fixed selector");
    let html = Html::parse_document(&String::from_utf8_lossy(&page.body));
    html.select(&plain).filter_map(|link| link.attr("href").map(str::to_owned)).collect()
}
