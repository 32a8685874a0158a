//! The formats that quote the request line: Common and Combined Log Format, HAProxy's, and that of AWS's load
//! balancers. A line may start with whatever syslog, Docker Compose or Kubernetes put before it.

use std::sync::LazyLock;

use regex::Regex;

use super::{
    Entry,
    fields::{self, MILLISECOND, SECOND},
};

static REQUEST_LINE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r#""[A-Za-z]+ [^ ]+ (?i-u:HTTP)/[0-9.]+""#).expect("a fixed expression"));

/// A line, cut at its request line.
struct Parts<'a> {
    before: &'a str,
    method: &'a str,
    target: &'a str,
    after: &'a str,
}

/// Reads a line in any of these formats.
pub fn entry(line: &str) -> Option<Entry> {
    let request = REQUEST_LINE.find(line)?;
    let mut words = request.as_str()[1..].split(' ');
    let (before, after) = (line[..request.start()].trim_end(), &line[request.end()..]);
    let parts = Parts { before, method: words.next()?, target: words.next()?, after };
    parts.haproxy().or_else(|| parts.common()).or_else(|| parts.load_balancer())
}

impl<'a> Parts<'a> {
    /// `[host] client ident user [time] [host] "request" status size ["referrer" "agent" ["forwarded for"]] …`
    fn common(&self) -> Option<Entry> {
        let (who, time, between) = self.around_time()?;
        let mut after = fields::split(self.after);
        let (status, size) = (after.next().filter(|status| status.len() == 3)?.parse().ok()?, after.next()?);
        if size != "-" && fields::size(size).is_none() {
            return None;
        }
        let rest: Vec<_> = after.collect();
        let is_combined = rest.len() >= 2 && self.after.contains('"');
        let (agent, extra) = if is_combined { (rest[1], &rest[2..]) } else { ("", &rest[..]) };
        let (host, client) = host_and_client(who)?;
        let forwarded = extra.first().copied().filter(|list| fields::starts_with_address(list));
        // nginx's `$request_time` as `rt=0.120` or as the last field, or Traefik's `120ms`. A whole number there could
        // be in any unit.
        let named = extra.iter().find_map(|field| field.strip_prefix("rt=").or(field.strip_prefix("request_time=")));
        let took = named.or(extra.last().copied()).filter(|text| text.contains('.') || text.ends_with("ms"));
        Some(Entry {
            time,
            host: host.or(fields::split(between).next().filter(|word| is_host(word))).map(str::to_owned),
            client: forwarded.unwrap_or(client).to_owned(),
            agent: agent.to_owned(),
            method: self.method.to_owned(),
            target: self.target.to_owned(),
            status,
            size: fields::size(size),
            took: fields::duration(took, SECOND),
        })
    }

    /// `client:port [time] frontend backend/server timers status size … "request"`
    fn haproxy(&self) -> Option<Entry> {
        if self.before.ends_with(']') {
            return None;
        }
        let (who, time, between) = self.around_time()?;
        let mut words = between.split_whitespace().skip(2);
        let timers = words.next().filter(|timers| timers.split('/').count() == 5)?;
        Some(Entry {
            time,
            host: None,
            client: without_port(who.split_whitespace().next_back()?),
            agent: String::new(),
            method: self.method.to_owned(),
            target: self.target.to_owned(),
            status: words.next()?.parse().ok()?,
            size: fields::size(words.next()?),
            took: fields::duration(timers.rsplit('/').next(), MILLISECOND),
        })
    }

    /// `[type] time balancer client:port target:port seconds seconds seconds status status received sent "request"
    /// "agent" …`
    fn load_balancer(&self) -> Option<Entry> {
        let words: Vec<_> = self.before.split_whitespace().collect();
        let [.., time, _, client, _, _, took, _, status, _, _, sent] = words[..] else { return None };
        Some(Entry {
            time: time.parse().ok()?,
            host: None,
            client: without_port(client),
            agent: fields::split(self.after).next().unwrap_or_default().to_owned(),
            method: self.method.to_owned(),
            target: self.target.to_owned(),
            status: status.parse().ok()?,
            size: fields::size(sent),
            took: fields::duration(Some(took), SECOND),
        })
    }

    /// What stands before the first time in brackets, that time, and what stands between it and the request line.
    fn around_time(&self) -> Option<(&'a str, jiff::Timestamp, &'a str)> {
        // A few other brackets may come first: a process id, a pod's name, a colour code, an IPv6 address.
        self.before.match_indices('[').take(8).find_map(|(open, _)| {
            let (time, between) = self.before[open + 1..].split_once(']')?;
            Some((&self.before[..open], fields::time(Some(time).filter(|time| time.contains(':'))?)?, between))
        })
    }
}

/// Finds the virtual host and the client in `[prefix] [host] client[, proxy…] ident user`.
fn host_and_client(text: &str) -> Option<(Option<&str>, &str)> {
    let all: Vec<_> = text.split_whitespace().collect();
    // A prefix ends with Compose's `|`, syslog's `name[pid]:`, or the `stdout F` of a Kubernetes node.
    let ends_prefix =
        |word: &&str| word.contains('|') || *word == "F" || (word.ends_with(':') && !word.ends_with("::"));
    let start = all[..all.len().saturating_sub(3)].iter().rposition(ends_prefix).map_or(0, |end| end + 1);
    let words = &all[start..];
    let by_place = words.len().saturating_sub(3);
    let client = words.iter().position(|word| fields::starts_with_address(word)).unwrap_or(by_place);
    // Without a dot or a port, only the line's first word can be a host.
    let before =
        client.checked_sub(1).map(|at| words[at]).filter(|word| is_host(word) || (client == 1 && is_name(word)));
    // lighttpd writes the host where the others write `ident`.
    let after = || words.get(client + 1).copied().filter(|word| is_host(word) && !fields::starts_with_address(word));
    Some((before.or_else(after), words.get(client)?))
}

/// Whether a word is a dotted name, or a name or address with a port.
fn is_host(word: &str) -> bool {
    let (name, port) = word.rsplit_once(':').map_or((word, None), |(name, port)| (name, Some(port)));
    is_name(name) && port.map_or(name.contains('.') && name.parse::<f64>().is_err(), |port| port.parse::<u16>().is_ok())
}

fn is_name(word: &str) -> bool {
    word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}

fn without_port(address: &str) -> String {
    address.rsplit_once(':').map_or(address, |(address, _)| address).trim_matches(['[', ']']).to_owned()
}
