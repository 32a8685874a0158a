//! A URL as its host and its target, which is the path with the query.

use url::{Position, Url};

/// A host, if the text names one, and a path with its query.
pub type Address = (Option<String>, String);

/// The host that stands in where a [`Url`] is needed and only a path is known. No name under `.invalid` resolves.
const NO_HOST: &str = "site.invalid";

/// Reads a whole `http` or `https` URL, or a path, and spells its target as a browser would send it.
pub fn parse(text: &str) -> Option<Address> {
    url(text).as_ref().map(of)
}

/// The host and target of a URL.
pub fn of(url: &Url) -> Address {
    (url.host_str().filter(|host| *host != NO_HOST).map(str::to_owned), target(url).to_owned())
}

/// A URL's path and query.
pub fn target(url: &Url) -> &str {
    &url[Position::BeforePath..Position::AfterQuery]
}

/// A host's name in lower case and without its port. `None` for what logs write when a request named no host.
pub fn host_name(host: &str) -> Option<String> {
    let url = Url::parse(&format!("http://{}", after_scheme(host).unwrap_or(host))).ok()?;
    let name = url.host_str()?.trim_end_matches('.');
    (!matches!(name, "" | "-" | "_")).then(|| name.to_owned())
}

/// Reads a whole `http` or `https` URL, or a path.
pub(crate) fn url(text: &str) -> Option<Url> {
    if text.contains(['\t', '\0']) {
        return None;
    }
    match after_scheme(text) {
        Some(_) => Url::parse(text).ok(),
        // Joined to a base, `//name` would be taken for a host.
        None => Url::parse(&format!("http://{NO_HOST}/{}", text.strip_prefix('/')?)).ok(),
    }
}

/// What follows `http://` or `https://`, if the text starts with either.
pub(crate) fn after_scheme(text: &str) -> Option<&str> {
    let starts_with = |scheme: &&str| text.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme));
    ["http://", "https://"].into_iter().find(starts_with).map(|scheme| &text[scheme.len()..])
}
