//! JSON lines, with the keys of nginx's variables, Caddy, Traefik, Envoy, the Elastic Common Schema, Cloudflare or
//! Google Cloud.

use std::collections::HashMap;

use serde_json::Value;

use super::{
    Entry,
    fields::{self, MILLISECOND, NANOSECOND, SECOND},
};

// Each field's keys, in lower case and with a dot for each level of nesting. The first that a line has counts.
const TIME: &str = "time time_iso8601 time_local timestamp @timestamp ts startutc msec start_time edgestarttimestamp";
const METHOD: &str = "method request_method request.method requestmethod http.request.method clientrequestmethod \
    httprequest.requestmethod";
const TARGET: &str = "request_uri request.uri requestpath url.original url.full clientrequesturi httprequest.requesturl \
    uri url path url.path request";
const QUERY: &str = "args query_string query url.query";
const HOST: &str = "http_host vhost request.host requesthost url.domain clientrequesthost authority host server_name";
const CLIENT: &str = "http_x_forwarded_for x_forwarded_for request.client_ip client_ip remote_addr remote_ip \
    request.remote_ip clienthost client.ip source.ip source.address clientip httprequest.remoteip";
const AGENT: &str = "http_user_agent user_agent request.headers.user-agent request_user-agent user_agent.original \
    clientrequestuseragent httprequest.useragent";
const STATUS: &str = "status status_code downstreamstatus http.response.status_code response_code edgeresponsestatus \
    httprequest.status";
const SIZE: &str = "body_bytes_sent bytes_sent bytes size downstreamcontentsize http.response.body.bytes \
    http.response.bytes edgeresponsebytes httprequest.responsesize";
/// The keys of a duration, each with its unit. `duration` itself has a unit for each server.
const TOOK: [(&str, f64); 5] = [
    ("request_time", SECOND),
    ("event.duration", NANOSECOND),
    ("duration_ms", MILLISECOND),
    ("originresponsedurationms", MILLISECOND),
    ("httprequest.latency", SECOND),
];
/// Where Docker, the systemd journal and log shippers put a line that they wrap.
const WRAPPED: &str = "log message textpayload";

/// A line's texts and numbers, by their keys.
pub struct Object(HashMap<String, String>);

impl Object {
    /// Reads the JSON object that ends a line. Anything may come before it, as a log collector's prefix does.
    pub fn parse(line: &str) -> Option<Self> {
        let line = Some(line.trim_end_matches(',')).filter(|line| line.ends_with('}'))?;
        // A quote before the brace belongs to a text format, and the brace to something that a client sent.
        let json = Some(&line[line.find(['{', '"'])?..]).filter(|json| json.starts_with('{'))?;
        // Without `escape=json`, nginx writes `\xHH`, which JSON does not have.
        let value = serde_json::from_str(json).or_else(|_| serde_json::from_str(&json.replace("\\x", "%"))).ok()?;
        let mut object = Self(HashMap::new());
        object.add(String::new(), value);
        Some(object)
    }

    fn add(&mut self, key: String, value: Value) {
        let text = match value {
            Value::Object(members) => {
                let dot = if key.is_empty() { "" } else { "." };
                return members.into_iter().for_each(|(name, value)| self.add(format!("{key}{dot}{name}"), value));
            }
            Value::Array(values) => return values.into_iter().take(1).for_each(|first| self.add(key.clone(), first)),
            Value::String(text) => text.trim().to_owned(),
            // A status of `200.0` is 200.
            Value::Number(number) => number.as_f64().unwrap_or_default().to_string(),
            Value::Bool(_) | Value::Null => return,
        };
        if !matches!(text.as_str(), "" | "-") {
            self.0.insert(key.to_lowercase(), text);
        }
    }

    fn get(&self, keys: &str) -> Option<&str> {
        keys.split(' ').find_map(|key| self.0.get(key)).map(String::as_str)
    }

    /// The line of another format that this object wraps.
    pub fn wrapped_line(&self) -> Option<&str> {
        self.get(WRAPPED)
    }

    /// The request that this object records.
    pub fn entry(&self) -> Option<Entry> {
        let (method, target) = self.request_line().or_else(|| Some((self.get(METHOD)?, self.target()?)))?;
        let named = TOOK.into_iter().find_map(|(key, unit)| Some((self.get(key)?, unit)));
        let (took, unit) = named.or_else(|| Some((self.get("duration")?, self.unit_of_duration()))).unzip();
        Some(Entry {
            time: TIME.split(' ').find_map(|key| fields::time(self.get(key)?))?,
            host: self.get(HOST).map(str::to_owned),
            client: self.get(CLIENT).unwrap_or_default().to_owned(),
            agent: self.get(AGENT).unwrap_or_default().to_owned(),
            method: method.to_owned(),
            target,
            status: STATUS.split(' ').find_map(|key| self.get(key)?.parse().ok())?,
            size: self.get(SIZE).and_then(fields::size),
            took: fields::duration(took, unit.unwrap_or(SECOND)),
        })
    }

    /// The method and target of nginx's `$request`.
    fn request_line(&self) -> Option<(&str, String)> {
        let mut words = self.get("request")?.split(' ');
        Some((words.next()?, words.next()?.to_owned()))
    }

    fn target(&self) -> Option<String> {
        let target = self.get(TARGET)?;
        Some(match self.get(QUERY).map(|query| query.trim_start_matches('?')) {
            Some(query) if !query.is_empty() && !target.contains('?') => format!("{target}?{query}"),
            _ => target.to_owned(),
        })
    }

    /// Traefik counts nanoseconds, Envoy milliseconds, and Caddy seconds. Each has its own key for the status.
    fn unit_of_duration(&self) -> f64 {
        let units = [("downstreamstatus", NANOSECOND), ("response_code", MILLISECOND)];
        units.into_iter().find(|(status, _)| self.0.contains_key(*status)).map_or(SECOND, |(_, unit)| unit)
    }
}
