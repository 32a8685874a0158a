//! Access logs: Common and Combined Log Format with or without a virtual host, JSON lines, and W3C extended.

use std::{path::Path, sync::LazyLock, time::Duration};

use jiff::Timestamp;
use regex::Regex;
use serde_json::Value;

/// The most text that is read, after decompression.
const MOST_BYTES: u64 = 1 << 30;

/// Perhaps a virtual host, Common Log Format, then perhaps Combined's referrer and agent, then anything.
static COMMON: LazyLock<Regex> = LazyLock::new(|| {
    let line = r#"(?x)^(?:(\S+)\ )??(\S+)\ \S+\ (?:\S+|"[^"]*")\ \[([^\]]+)\]\ "([^"\ ]+\ \S+\ (?i:HTTP)/[0-9.]+)"
        \ ([0-9]{3})\ ([0-9]+|-)(?:\ "(?:[^"\\]|\\.)*"\ "((?:[^"\\]|\\.)*)")?(.*)"#;
    Regex::new(line).expect("a fixed expression")
});

pub struct Request {
    pub time: Timestamp,
    /// The virtual host, in a log that names it.
    pub host: Option<String>,
    pub client: String,
    pub agent: String,
    pub method: String,
    pub target: String,
    pub status: u16,
    pub size: u32,
    /// How long the answer took; zero in a log that does not say.
    pub took: Duration,
}

/// Gives each request of a file, which may be gzipped, to `each`. Other lines are counted on standard error.
pub fn read(path: &Path, each: impl FnMut(Request)) -> anyhow::Result<()> {
    let bytes = crate::files::read_up_to(path, MOST_BYTES)?;
    // Clients send any bytes they like, and some servers log them as they came.
    let text = mapping::text::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
    if let (count, Some(first)) = parse(&text, each) {
        eprintln!("Skipped {count} lines of {} that are not requests; the first is line {first}.", path.display());
    }
    Ok(())
}

/// How many lines were not requests, and the number of the first.
fn parse(text: &str, mut each: impl FnMut(Request)) -> (usize, Option<usize>) {
    let (mut names, mut skipped, mut first) = (Vec::new(), 0, None);
    for (line, number) in text.lines().map(|line| line.trim().trim_start_matches('\u{feff}')).zip(1..) {
        if line.is_empty() || line.starts_with('#') {
            if let Some(listed) = line.to_lowercase().strip_prefix("#fields:") {
                names = listed.split_whitespace().map(str::to_owned).collect();
            }
            continue;
        }
        let request = if line.starts_with('{') { json(line) } else { common(line).or_else(|| w3c(line, &names)) };
        match request.filter(|request| is_method(&request.method)) {
            Some(request) => each(request),
            None => (skipped, first) = (skipped + 1, first.or(Some(number))),
        }
    }
    (skipped, first)
}

fn common(line: &str) -> Option<Request> {
    let fields = COMMON.captures(line)?;
    let (method, target) = request_line(&fields[4])?;
    // nginx's `$request_time`, as `rt=0.120` or as the last field. A whole number there could be in any unit.
    let mut rest = fields[8].split_whitespace();
    let took = rest.clone().find_map(|field| field.strip_prefix("rt=")).or(rest.next_back());
    Some(Request {
        time: moment(&fields[3])?,
        host: fields.get(1).map(|host| host.as_str().to_owned()),
        client: fields[2].to_owned(),
        agent: fields.get(7).map_or("", |agent| agent.as_str()).to_owned(),
        method,
        target,
        status: fields[5].parse().ok()?,
        size: fields[6].parse().unwrap_or(0),
        took: seconds(took.filter(|text| text.contains('.')), 1.0),
    })
}

/// The keys are those of nginx's variables, Caddy, Traefik and the Elastic schema.
fn json(line: &str) -> Option<Request> {
    let object: Value = serde_json::from_str(line).ok()?;
    let get = |keys: &str| {
        keys.split(' ').find_map(|key| match object.pointer(&format!("/{key}"))? {
            Value::String(text) => Some(text.trim().to_owned()),
            Value::Number(number) => number.as_f64().map(|number| number.to_string()),
            _ => None,
        })
    };
    let split = || {
        let method = get("method request_method request/method RequestMethod http/request/method")?;
        let target = get("request_uri request/uri RequestPath url/original uri url path")?;
        let query = get("args query_string query").filter(|query| !target.contains('?') && query.contains('='));
        Some((method, query.map_or(target.clone(), |query| format!("{target}?{}", query.trim_start_matches('?')))))
    };
    let (method, target) = get("request").and_then(|line| request_line(&line)).or_else(split)?;
    let agent = get("http_user_agent user_agent request/headers/User-Agent/0 request_User-Agent user_agent/original");
    Some(Request {
        time: moment(&get("time time_iso8601 time_local timestamp @timestamp ts StartUTC msec")?)?,
        host: get("host http_host vhost request/host RequestHost url/domain"),
        client: get("remote_addr remote_ip client_ip request/remote_ip ClientHost client/ip").unwrap_or_default(),
        agent: agent.unwrap_or_default(),
        method,
        target,
        status: get("status DownstreamStatus http/response/status_code")?.parse().ok()?,
        size: get("body_bytes_sent bytes_sent bytes size DownstreamContentSize")
            .and_then(|n| n.parse().ok())
            .unwrap_or(0),
        took: seconds(get("request_time duration").as_deref(), 1.0).max(seconds(get("Duration").as_deref(), 1e-9)),
    })
}

/// `names` are those of the latest `#Fields:` line.
fn w3c(line: &str, names: &[String]) -> Option<Request> {
    let values: Vec<_> = line.split(if line.contains('\t') { '\t' } else { ' ' }).collect();
    let get = |name: &str| {
        let value = values.get(names.iter().position(|other| other == name)?)?;
        Some(value.trim_matches('"')).filter(|value| *value != "-" && values.len() == names.len())
    };
    let query = get("cs-uri-query").map(|query| format!("?{query}")).unwrap_or_default();
    // IIS counts milliseconds, and the others seconds with a fraction.
    let unit = if get("time-taken").is_some_and(|text| text.contains('.')) { 1.0 } else { 1e-3 };
    Some(Request {
        time: moment(&format!("{}T{}Z", get("date")?, get("time")?))?,
        host: get("x-host-header").or(get("cs-host")).or(get("cs(host)")).map(str::to_owned),
        client: get("c-ip").unwrap_or_default().to_owned(),
        agent: get("cs(user-agent)").unwrap_or_default().to_owned(),
        method: get("cs-method")?.to_owned(),
        target: get("cs-uri-stem").or(get("cs-uri"))?.to_owned() + &query,
        status: get("sc-status")?.parse().ok()?,
        size: get("sc-bytes").and_then(|size| size.parse().ok()).unwrap_or(0),
        took: seconds(get("time-taken"), unit),
    })
}

fn request_line(line: &str) -> Option<(String, String)> {
    let mut words = line.split(' ').map(str::to_owned);
    words.next().zip(words.next())
}

fn is_method(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphabetic())
}

/// Common Log Format's time, ISO 8601, or seconds since 1970.
fn moment(text: &str) -> Option<Timestamp> {
    let counted = || Timestamp::from_millisecond((text.parse::<f64>().ok()? * 1e3) as i64).ok();
    Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", text).or_else(|_| text.parse()).ok().or_else(counted)
}

fn seconds(text: Option<&str>, unit: f64) -> Duration {
    let count = text.and_then(|text| text.parse::<f64>().ok()).unwrap_or_default();
    Duration::try_from_secs_f64((count * unit).min(86_400.0)).unwrap_or_default()
}

#[test]
fn every_format_gives_the_same_request_and_other_lines_are_counted() {
    let log = r#"::1 - - [01/Jan/2024:10:00:00 +0000] "GET /a?b=1 HTTP/2.0" 200 512 "-" "one \"quoted\"" hit 0.250
        shop.test:443 ::1 - jo [01/Jan/2024:11:00:00 +0100] "GET /a?b=1 HTTP/1.1" 200 512 "-" "x" rt=0.250 more

        rubbish
        {"time_local":"01/Jan/2024:10:00:00 +0000","remote_addr":"::1","request":"GET /a?b=1 HTTP/1.1","status":"200","body_bytes_sent":512,"request_time":0.25}
        {"ts":1704103200.0,"request":{"remote_ip":"::1","method":"GET","host":"shop.test","uri":"/a?b=1"},"status":200.0,"size":512,"duration":0.25}
        {"ts":1,"method":"GET.","uri":"/","status":200}
        #Fields: date time c-ip cs-method cs-uri-stem cs-uri-query sc-status sc-bytes time-taken
        2024-01-01 10:00:00 ::1 GET /a b=1 200 512 250"#;
    let mut hosts = Vec::new();
    let skipped = parse(log, |Request { time, host, client, method, target, status, size, took, .. }| {
        let line = format!("{time} {client} {method} {target} {status} {size} {took:?}");
        assert_eq!(line, "2024-01-01T10:00:00Z ::1 GET /a?b=1 200 512 250ms");
        hosts.push(host.unwrap_or_default());
    });
    assert_eq!((hosts.join(","), skipped), (",shop.test:443,,shop.test,".into(), (2, Some(4))));
}
