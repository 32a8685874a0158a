//! The request that renders a shared mapped page. It holds what the key does, and nothing else of its visitor's.

use http::{HeaderMap, HeaderName, HeaderValue, header};
use mapping::variation::{PLAIN_ADDRESS, PLAIN_REQUEST};

use crate::{
    eviction::RouteId,
    message::{conditional::CONDITIONS, cookies, forwarded},
    site::{Extra, Part, Site},
    store::Key,
};

/// `visitor` has the headers of the request that caused the fill, if one did.
pub fn shared_headers(site: &Site, route: RouteId, key: &Key, visitor: &HeaderMap) -> HeaderMap {
    let mut headers = HeaderMap::new();
    if site.mapping.requests_varied {
        headers.extend(
            PLAIN_REQUEST.map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value))),
        );
    }
    let is_sent = |name: &HeaderName| {
        // An older mapping does not say which ordinary headers matter, so they all go, and `Vary` has to tell.
        let unexamined = !site.mapping.requests_varied && site.vocabulary.is_ordinary_header(name);
        let is_ours =
            [header::COOKIE, header::HOST].contains(name) || CONDITIONS.contains(name) || forwarded::is_claim(name);
        !is_ours && (unexamined || site.vocabulary.is_forwarded_header(name) || site.lessons(route).is_declared(name))
    };
    for name in headers.keys().filter(|name| is_sent(name)).cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
    headers.extend(visitor.iter().filter(|(name, _)| is_sent(name)).map(|(name, value)| (name.clone(), value.clone())));
    for (name, _) in &key.forwarding {
        headers.remove(name);
    }
    for (name, value) in key.forwarding.iter().filter(|(_, value)| !value.is_empty()) {
        headers.append(name, value.clone());
    }
    headers.extend(key.host.clone().map(|host| (header::HOST, host)));
    headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    forwarded::speak_for(&mut headers, HeaderValue::from_static(PLAIN_ADDRESS));
    headers
}

/// The key and headers of a fill, with some of a visitor's extras put back.
pub fn with_extras(key: &Key, headers: &HeaderMap, extras: &[Extra]) -> (Key, HeaderMap) {
    let (mut key, mut headers) = (key.clone(), headers.clone());
    let mut jar: Vec<_> = cookies::sent(&headers).map(|pair| pair.text.to_vec()).collect();
    for Extra { part, name, value } in extras {
        match part {
            Part::Cookie => jar.push(format!("{name}={value}").into_bytes()),
            Part::Header => {
                if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value)) {
                    headers.insert(name, value);
                }
            }
            Part::Parameter => {
                key.target += &format!("{}{name}={value}", if key.target.contains('?') { '&' } else { '?' })
            }
        }
    }
    cookies::replace(&mut headers, jar.iter().map(Vec::as_slice));
    (key, headers)
}
