//! `GET /explain`: what the cache knows of one URL, as text for a person.

use std::{
    sync::{Arc, LazyLock},
    time::{Duration, Instant, SystemTime},
};

use axum::extract::{Query, State};
use bytesize::ByteSize;
use mapping::Watch;
use regex::{Captures, Regex};

use super::{Admin, Fault, split_url};
use crate::{
    setup::Setup,
    store::{Audience, Cause, Page, Selector, Write},
};

const MOST_COPIES: usize = 8;
const MOST_WATCHES: usize = 100;

#[derive(serde::Deserialize)]
pub(super) struct Asked {
    url: String,
}

pub(super) async fn explain(State(admin): State<Arc<Admin>>, Query(asked): Query<Asked>) -> Result<String, Fault> {
    let setup = admin.setup.load();
    let (host, target) = split_url(&asked.url, &setup.site)?;
    let lines = lines(&admin, &setup, host, &target);
    let printable = |text: &str| text.replace(char::is_control, "\u{fffd}");
    Ok(lines.iter().map(|(topic, text)| format!("{topic:<10} {}\n", printable(text))).collect())
}

fn lines(admin: &Admin, setup: &Setup, host: Option<String>, target: &str) -> Vec<(&'static str, String)> {
    let found = setup.site.find(target);
    let route = found.as_ref().map(|found| setup.site.route(found.id));
    let mut lines = vec![
        ("route", route.map_or("none; the origin's headers decide".into(), |route| route.route.to_string())),
        ("key", format!("{}{target}", host.as_deref().unwrap_or("(any host)"))),
    ];
    let pages = admin.store.select(&Selector::Url { host, target: target.into() });
    let (shared, personal): (Vec<_>, Vec<_>) = pages.iter().partition(|page| page.is_shared());
    let barred = found.as_ref().and_then(|found| admin.filler.route_refusal(setup, found.id, false));
    if let Some(reason) = barred.or(admin.filler.last_refusal_at(target).filter(|_| shared.is_empty())) {
        let why = route.and_then(|route| route.why.as_ref()).map(|why| format!(" ({why})")).unwrap_or_default();
        lines.push(("not served", format!("{}: {}{why}", reason.label(), reason.meaning())));
    } else if shared.is_empty() {
        lines.push(("stored", "no; the next anonymous request will try".into()));
    }
    lines.extend(shared.iter().take(MOST_COPIES).map(|page| ("stored", copy(page))));
    if !personal.is_empty() {
        lines.push(("personal", format!("sessions with a copy of their own: {}", personal.len())));
    }
    if let Some((route, found)) = route.zip(found.as_ref()) {
        let mapped: Vec<_> = route.dependencies(false).map(|dependency| dependency.bind(&found.parameters)).collect();
        let public: String =
            mapped.iter().map(|watch| String::from(watch.rows.clone())).chain([target.into()]).collect();
        let mut watches: Vec<_> =
            shared.first().map_or(&mapped, |page| &page.watches).iter().map(|each| watch(each, &public)).collect();
        watches.sort();
        watches.dedup();
        let more = watches.len().checked_sub(MOST_WATCHES + 1).map(|more| format!("and {} more", more + 1));
        lines.extend(watches.into_iter().take(MOST_WATCHES).chain(more).map(|text| ("watches", text)));
    }
    if let Some(departure) = admin.store.last_departure(target) {
        let ago = span(SystemTime::now().duration_since(departure.left).unwrap_or_default());
        lines.push(("last left", format!("{ago} ago, {}", cause(&departure.cause))));
    }
    lines
}

fn copy(page: &Page) -> String {
    let age = Instant::now() - page.born;
    let state = page.life.fresh.checked_sub(age).map_or("expired".into(), |left| format!("fresh for {}", span(left)));
    let audience = match page.audience {
        Audience::Anonymous => "anonymous visitors",
        Audience::Sessions => "anonymous and logged-in visitors",
        Audience::AnyCookies => "visitors with any cookies",
    };
    let host = page.key.host.iter().map(|host| format!("on {}", String::from_utf8_lossy(host.as_bytes())));
    let codings = page
        .encoded
        .iter()
        .map(|(coding, content)| format!("{} {}", coding.name(), ByteSize(content.bytes.len() as u64)));
    let by =
        page.key.forwarding.iter().map(|(name, _)| name).chain(page.variant.names()).map(|name| format!("by {name}"));
    let facts = [format!("status {}", page.status.as_u16()), ByteSize(page.body.bytes.len() as u64).to_string()];
    let facts: Vec<_> = facts.into_iter().chain(codings).chain(host).chain(by).collect();
    format!("{} ago, {state}, for {audience}; {}; rendered in {:.1?}", span(age), facts.join(", "), page.cost)
}

/// The tap may give a page the reads of another request, so a text that is not `public` is left out.
fn watch(Watch { table, columns, rows, .. }: &Watch, public: &str) -> String {
    static TEXT: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"'((?:[^']|'')*)'").expect("it is a valid pattern"));
    let columns = columns
        .as_ref()
        .map_or("*".into(), |columns| columns.iter().map(|name| &**name).collect::<Vec<_>>().join(", "));
    if rows.is_any() {
        return format!("{table} ({columns})");
    }
    let hide = |text: &Captures| if public.contains(&text[1]) { text[0].to_owned() } else { "'…'".into() };
    format!("{table} ({columns}) where {}", TEXT.replace_all(&String::from(rows.clone()), hide))
}

fn cause(cause: &Cause) -> String {
    match cause {
        Cause::Write(write) => {
            let Write { kind, table, columns, key, widening, .. } = &**write;
            let table = table.as_ref().map(|table| format!(" {table}")).unwrap_or_default();
            let columns = if columns.is_empty() { String::new() } else { format!(" ({})", columns.join(", ")) };
            let key = key.as_ref().map(|(column, value)| format!(" where {column} = {value}")).unwrap_or_default();
            let widening = widening.map(|why| format!(", widened for {why}")).unwrap_or_default();
            format!("dropped by a write: {kind}{table}{columns}{key}{widening}")
        }
        Cause::Purge => "purged".into(),
        Cause::Request => "dropped by a POST or the like to its URL".into(),
        Cause::Audit => "dropped by the auditor".into(),
        Cause::Reload => "dropped by a reload".into(),
        Cause::Eviction => "evicted to make room".into(),
        Cause::Expiry => "expired".into(),
        Cause::Replacement => "replaced".into(),
    }
}

fn span(time: Duration) -> humantime::Duration {
    Duration::from_secs(time.as_secs()).into()
}
