//! The headers by which a proxy restates a request: whose it is, and its host, scheme, path or method.

use std::net::IpAddr;

use http::{HeaderMap, HeaderName, HeaderValue, header};

use ipnet::IpNet;
use serde::Deserialize;

use super::headers::members;

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// The other end of a connection.
#[derive(Clone, Copy)]
pub struct Peer {
    pub address: IpAddr,
    /// Whether it connected with TLS.
    pub secure: bool,
}

/// Addresses and networks, such as `["10.0.0.0/8", "::1"]`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub struct Networks(Vec<IpNet>);

impl Networks {
    /// Whether the address is one of them, or in one of them.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address))
    }
}

impl TryFrom<Vec<String>> for Networks {
    type Error = String;

    fn try_from(texts: Vec<String>) -> Result<Self, String> {
        let network = |text: String| {
            let found = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
            found.map_err(|_| format!("{text:?} is not an address or a network; write it like 10.0.0.7 or 10.0.0.0/8"))
        };
        texts.into_iter().map(network).collect::<Result<_, _>>().map(Self)
    }
}

/// What a forwarding header says.
#[derive(PartialEq)]
enum Claim {
    /// Who the visitor is. Believed from a named proxy alone, and not part of the key.
    Address,
    /// Where the visitor went. Believed from a named proxy alone, and part of the key.
    Place,
    /// Another method. Any client may say so, and it is part of the key.
    Method,
}

const CLAIMS: [(&str, Claim); 17] = [
    ("x-forwarded-for", Claim::Address),
    ("x-original-forwarded-for", Claim::Address),
    ("x-real-ip", Claim::Address),
    ("x-client-ip", Claim::Address),
    ("client-ip", Claim::Address),
    ("true-client-ip", Claim::Address),
    ("cf-connecting-ip", Claim::Address),
    ("forwarded", Claim::Place),
    ("front-end-https", Claim::Place),
    ("x-forwarded", Claim::Place),
    ("x-host", Claim::Place),
    ("x-http-host", Claim::Place),
    ("x-original", Claim::Place),
    ("x-rewrite", Claim::Place),
    ("x-url-scheme", Claim::Place),
    ("x-http-", Claim::Method),
    ("x-method", Claim::Method),
];

/// The claim that a header makes, by the start of its name. CGI reads `_` in a name as `-`.
fn claim(name: &HeaderName) -> Option<&'static Claim> {
    let name = name.as_str().as_bytes();
    if !matches!(name.first(), Some(b'x' | b'f' | b'c' | b't')) {
        return None;
    }
    let starts = |prefix: &str| {
        name.len() >= prefix.len() && name.iter().zip(prefix.bytes()).all(|(a, b)| *a == b || (*a, b) == (b'_', b'-'))
    };
    CLAIMS.iter().find(|(prefix, _)| starts(prefix)).map(|(_, claim)| claim)
}

/// Takes out the claims that this peer may not make. Gives the visitor's address, and the claims for the key.
pub fn believe(headers: &mut HeaderMap, peer: Peer, proxies: &Networks) -> (IpAddr, Vec<(HeaderName, HeaderValue)>) {
    if !proxies.contains(peer.address) {
        let forged = headers.keys().filter(|name| claim(name).is_some_and(|claim| *claim != Claim::Method));
        for name in forged.cloned().collect::<Vec<_>>() {
            headers.remove(name);
        }
    }
    if peer.secure {
        headers.entry(FORWARDED_PROTO).or_insert(HeaderValue::from_static("https"));
    }
    let mut client = peer.address;
    for hop in members(headers, &FORWARDED_FOR).rev() {
        let Some(address) = str::from_utf8(hop).ok().and_then(|text| text.parse().ok()) else { break };
        client = address;
        if !proxies.contains(client) {
            break;
        }
    }
    let keyed = headers.iter().filter(|(name, _)| claim(name).is_some_and(|claim| *claim != Claim::Address));
    let value = |name, value: &HeaderValue| if name == header::FORWARDED { places(value) } else { value.clone() };
    let mut claims: Vec<_> = keyed.map(|(name, sent)| (name.clone(), value(name.clone(), sent))).collect();
    claims.sort_by(|a, b| a.0.as_str().cmp(b.0.as_str()));
    (client, claims)
}

/// A `Forwarded` line without its plain addresses, which would give each visitor a key of their own.
fn places(line: &HeaderValue) -> HeaderValue {
    let is_address = |pair: &&[u8]| {
        let address = pair.trim_ascii().strip_prefix(b"for=").or(pair.trim_ascii().strip_prefix(b"by="));
        address.is_some_and(|address| address.iter().all(|byte| byte.is_ascii_hexdigit() || b"\"[]:.".contains(byte)))
    };
    let hop =
        |hop: &[u8]| hop.split(|byte| *byte == b';').filter(|pair| !is_address(pair)).collect::<Vec<_>>().join(&b';');
    let hops: Vec<_> = line.as_bytes().split(|byte| *byte == b',').map(hop).collect();
    HeaderValue::from_bytes(&hops.join(&b',')).expect("the bytes came from a header")
}

/// Whether a header is one by which a proxy restates a request.
pub fn is_claim(name: &HeaderName) -> bool {
    claim(name).is_some()
}

/// Whether a header gives the visitor's address.
pub fn is_address(name: &HeaderName) -> bool {
    claim(name) == Some(&Claim::Address)
}

/// Tells the origin who connected to us, and how.
pub fn add_peer(headers: &mut HeaderMap, peer: IpAddr) {
    let peer = peer.to_string();
    let chain: Vec<_> = members(headers, &FORWARDED_FOR).chain([peer.as_bytes()]).collect();
    let chain = HeaderValue::from_bytes(&chain.join(&b", "[..])).expect("the bytes came from a header");
    speak_for(headers, chain);
}

/// Tells the origin whose request this is, and by which scheme it came.
pub fn speak_for(headers: &mut HeaderMap, addresses: HeaderValue) {
    headers.insert(FORWARDED_FOR, addresses);
    if !headers.contains_key(header::FORWARDED) {
        headers.entry(FORWARDED_PROTO).or_insert(HeaderValue::from_static("http"));
    }
}
