//! The W3C extended format of IIS and CloudFront, in which a `#Fields:` directive names the columns.

use super::{
    Entry,
    fields::{self, MILLISECOND, SECOND},
};

/// Reads a line whose columns have these names, which are in lower case.
pub fn entry(line: &str, names: &[String]) -> Option<Entry> {
    let values = columns(line, names.len())?;
    let get = |name: &str| {
        let value = values[names.iter().position(|other| other == name)?].trim().trim_matches('"');
        Some(value).filter(|value| !matches!(*value, "" | "-"))
    };
    let first = |names: &[&str]| names.iter().find_map(|name| get(name));
    let target = match (get("cs-uri-stem"), get("cs-uri-query")) {
        (Some(path), Some(query)) => format!("{path}?{query}"),
        (path, _) => path.or(get("cs-uri"))?.to_owned(),
    };
    // IIS counts milliseconds, and the others seconds with a fraction.
    let unit = if get("time-taken").is_some_and(|text| text.contains('.')) { SECOND } else { MILLISECOND };
    Some(Entry {
        time: fields::time(&format!("{}T{}Z", get("date")?, get("time")?))?,
        host: first(&["x-host-header", "cs-host", "cs(host)"]).map(str::to_owned),
        client: first(&["x-forwarded-for", "cs(x-forwarded-for)", "c-ip"]).unwrap_or_default().to_owned(),
        agent: get("cs(user-agent)").unwrap_or_default().to_owned(),
        method: get("cs-method")?.to_owned(),
        target,
        status: get("sc-status")?.parse().ok()?,
        size: first(&["sc-bytes", "bytes"]).and_then(fields::size),
        took: fields::duration(get("time-taken"), unit),
    })
}

/// Splits a line at tabs, at spaces, or at the spaces outside quotes: whichever gives `count` columns. IIS leaves a
/// client's own quotes as they came, so quotes are the last resort.
fn columns(line: &str, count: usize) -> Option<Vec<&str>> {
    let fits = |values: &Vec<&str>| values.len() == count;
    Some(line.split('\t').collect())
        .filter(fits)
        .or_else(|| Some(line.split_whitespace().collect()).filter(fits))
        .or_else(|| Some(fields::split(line).collect()).filter(fits))
}
