use std::io::Write;

use rowfresh_inputs::access_log::{self, Entry, Line, Parser};

use crate::file;

const REQUEST: &str = r#"[01/Jan/2024:10:00:00 +0000] "GET /a?b=1 HTTP/1.1" 200 512"#;

fn entries(bytes: impl AsRef<[u8]>) -> anyhow::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    access_log::for_each(file(bytes).path(), |entry| entries.push(entry))?;
    Ok(entries)
}

fn entry(text: &str) -> Entry {
    entries(text).unwrap_or_else(|error| panic!("{text}: {error:#}")).pop().unwrap()
}

#[test]
fn every_format_gives_the_same_request() {
    let fields = "#Fields: date time c-ip cs-method cs-uri-stem cs-uri-query sc-status sc-bytes time-taken cs(Cookie)";
    for (host, log) in [
        ("", r#"::1 - - [01/Jan/2024:10:00:00 +0000] "GET /a?b=1 HTTP/2.0" 200 512 "-" "one \"quoted\"" hit 0.250"#),
        (
            "shop.test:443",
            r#"shop.test:443 ::1 - jo [01/Jan/2024:11:00:00 +0100] "GET /a?b=1 HTTP/1.1" 200 512 "-" "x" rt=0.250 more"#,
        ),
        ("shop.test", &format!(r#"::1 shop.test - {REQUEST} "-" "x" 7 "router" "http://app" 250ms"#)),
        (
            "",
            r#"{"time_local":"01/Jan/2024:10:00:00 +0000","remote_addr":"::1","request":"GET /a?b=1 HTTP/1.1","status":"200","body_bytes_sent":512,"request_time":0.25}"#,
        ),
        (
            "shop.test",
            r#"{"ts":1704103200.0,"request":{"remote_ip":"::1","method":"GET","host":"shop.test","uri":"/a?b=1"},"status":200.0,"size":512,"duration":0.25}"#,
        ),
        (
            "",
            r#"{"StartUTC":"2024-01-01T10:00:00Z","ClientHost":"::1","RequestMethod":"GET","RequestPath":"/a?b=1","DownstreamStatus":200,"DownstreamContentSize":512,"Duration":250000000}"#,
        ),
        (
            "",
            r#"{"@timestamp":"2024-01-01T10:00:00Z","client":{"ip":"::1"},"url":{"original":"/a?b=1"},"http":{"request":{"method":"GET"},"response":{"status_code":200,"body":{"bytes":512}}},"event":{"duration":250000000}}"#,
        ),
        (
            "",
            r#"{"@timestamp":1704103200000,"source.ip":"::1","url.path":"/a","url.query":"b=1","http.request.method":"GET","http.response.status_code":200,"http.response.bytes":512,"event.duration":250000000}"#,
        ),
        (
            "shop.test",
            r#"{"timestamp":"2024-01-01 10:00:00","httpRequest":{"requestMethod":"GET","requestUrl":"https://shop.test/a?b=1","status":200,"responseSize":"512","remoteIp":"::1","latency":"0.250s"}}"#,
        ),
        ("", &format!("{fields}\n2024-01-01 10:00:00 ::1 GET /a b=1 200 512 250 \"a=1; b=\"\"2 3\"\"\"")),
        ("", &format!("{fields}\n2024-01-01  10:00:00  ::1  GET  /a  b=1  200  512  250  -")),
        ("", &format!("{fields}\n2024-01-01\t10:00:00\t::1\tGET\t/a\tb=1\t200\t512\t0.250\ta b")),
        (
            "",
            r#"Jan  1 10:00:00 lb haproxy[9]: ::1:5000 [01/Jan/2024:10:00:00.000] in~ app/a 0/0/1/9/250 200 512 - - ---- 1/1/0/0/0 0/0 {x y} "GET /a?b=1 HTTP/1.1""#,
        ),
        (
            "shop.test:443",
            r#"h2 2024-01-01T10:00:00.000000Z app/lb/1 [::1]:5000 10.0.0.2:80 0.001 0.250 0.000 200 200 90 512 "GET https://shop.test:443/a?b=1 HTTP/2.0" "x" - -"#,
        ),
    ] {
        let Entry { time, host: named, client, method, target, status, size, took, .. } = entry(log);
        let line = format!("{time} {client} {method} {target} {status} {size:?} {took:?}");
        assert_eq!(line, "2024-01-01T10:00:00Z ::1 GET /a?b=1 200 Some(512) 250ms", "{log}");
        assert_eq!(named.unwrap_or_default(), host, "{log}");
    }
}

#[test]
fn what_a_log_collector_adds_to_a_line_is_passed_over() {
    let text = format!(r#"192.0.2.1 - - {REQUEST} "-" "x""#);
    let json = r#"{"ts":1704103200,"remote_addr":"192.0.2.1","request":"GET /a?b=1 HTTP/1.1","status":200}"#;
    let prefixes = [
        "web-1  | ",
        "\u{1b}[36mweb_1 |\u{1b}[0m ",
        "web-1 | 2024-01-01T10:00:00.000000000Z ",
        "Jan  1 10:00:00 10.0.0.5 nginx[7]: ",
        "2024-01-01T10:00:00.1Z stdout F ",
        "[pod/web-0/nginx] ",
    ];
    for line in [&text, json] {
        let wrapped = serde_json::json!({"log": format!("{line}\n"), "time": "2024-01-01T10:00:00Z"}).to_string();
        for log in prefixes.map(|prefix| format!("{prefix}{line}")).into_iter().chain([wrapped]) {
            let Entry { host, client, target, .. } = entry(&log);
            assert_eq!((host, &*client, &*target), (None, "192.0.2.1", "/a?b=1"), "{log}");
        }
    }
}

#[test]
fn the_client_is_the_first_address_of_a_chain_of_proxies() {
    for log in [
        format!("192.0.2.1, 10.0.0.1 - - {REQUEST}"),
        format!("192.0.2.1, 10.0.0.1, 10.0.0.2 - Jo Smith {REQUEST}"),
        format!("192.0.2.1,10.0.0.1 - - {REQUEST}"),
        format!("192.0.2.1 10.0.0.1 - - {REQUEST}"),
        format!(r#"10.0.0.1 - - {REQUEST} "-" "x" "192.0.2.1, 10.0.0.2""#),
    ] {
        let Entry { host, client, .. } = entry(&log);
        assert_eq!((host, &*client), (None, "192.0.2.1"), "{log}");
    }
}

#[test]
fn escaped_and_raw_bytes_are_percent_encoded() {
    for (logged, sent) in [
        (&br"/caf\xC3\xa9"[..], "/caf%C3%A9"),
        ("/café".as_bytes(), "/caf%C3%A9"),
        (b"/caf\xe9", "/caf%E9"),
        (br#"/?q=\x22a\"\\"#, "/?q=%22a%22%5C"),
    ] {
        let log = [br#"::1 - - [01/Jan/2024:10:00:00 +0000] "GET "#, logged, br#" HTTP/1.1" 200 -"#].concat();
        assert_eq!(entries(log).unwrap()[0].target, sent);
    }
    assert_eq!(entry(r#"{"ts":1,"request":"GET /caf\xC3\xA9 HTTP/1.1","status":200}"#).target, "/caf%C3%A9");
}

#[test]
fn a_log_reads_the_same_however_it_was_saved() {
    let log = |end: &str| format!("::1 - - {REQUEST}{end}{end}::2 - - {REQUEST}");
    let utf16 = |text: String, bytes: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(bytes));
    let gzip = |bytes: Vec<u8>| {
        let mut packer = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        packer.write_all(&bytes).unwrap();
        packer.finish().unwrap()
    };
    let marked = format!("\u{feff}{}", log("\r\n"));
    for bytes in [
        log("\r").into_bytes(),
        marked.clone().into_bytes(),
        utf16(log("\n"), u16::to_be_bytes),
        gzip(utf16(marked, u16::to_le_bytes)),
    ] {
        assert_eq!(Vec::from_iter(entries(bytes).unwrap().into_iter().map(|entry| entry.client)), ["::1", "::2"]);
    }
}

#[test]
fn a_line_that_is_no_request_is_not_taken_for_one() {
    for line in [
        "rubbish",
        r#"{"ts":1,"method":"GET.","uri":"/","status":200}"#,
        r#"::1 - - [01/Jan/2024:10:00:00 +0000] "\x16\x03\x01" 400 0"#,
        r#"::1 - - [01/Jan/2024:10:00:00 +0000] "GET /a HTTP/1.1" 20"#,
        r#"2024/01/01 10:00:00 [error] 7#7: *1 open() failed, client: ::1, request: "GET /a HTTP/1.1", host: "a""#,
    ] {
        assert!(matches!(Parser::default().parse(line), Line::Unknown), "{line}");
    }
}

#[test]
fn a_file_that_cannot_be_read_says_why() {
    for (bytes, cause) in [
        (&b"rubbish\n"[..], "no request in a known format"),
        (b"", "it is empty"),
        (b"\x28\xb5\x2f\xfd", "packed with zstd"),
        (b"\x1f\x8b\x08", "check the file"),
    ] {
        assert!(format!("{:#}", entries(bytes).unwrap_err()).contains(cause), "{cause}");
    }
}

#[test]
fn a_request_is_given_before_the_rest_of_the_log_has_been_written() {
    let (reader, mut writer) = std::io::pipe().unwrap();
    writeln!(writer, "::1 - - {REQUEST}").unwrap();
    let path = format!("/dev/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&reader));
    let mut writer = Some(writer);
    let write_the_rest =
        |_| writer.take().into_iter().for_each(|mut rest| writeln!(rest, "::2 - - {REQUEST}").unwrap());
    assert_eq!(access_log::for_each(path.as_ref(), write_the_rest).unwrap(), 2);
}
