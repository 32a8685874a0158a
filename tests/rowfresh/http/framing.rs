//! Where requests and responses begin and end on a connection, which the short loop and hyper must see alike.

use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

use super::{
    FRESH, Stage,
    streams::{GET, raw_exchange, read_until, rest},
};
use crate::rig::until;

/// A request that is not simple, so that hyper has its connection from then on.
const CHUNKED: &str = "POST /form HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n";

struct Visitor(BufReader<TcpStream>);

/// A response's status line, its headers in order but for those of time, and its body.
type Response = (String, Vec<String>, Vec<u8>);

impl Visitor {
    async fn new(stage: &Stage) -> Self {
        let socket = TcpStream::connect(stage.server.address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        Self(BufReader::new(socket))
    }

    async fn ask(&mut self, request: &str) -> Response {
        self.0.write_all(request.as_bytes()).await.unwrap();
        self.response(!request.starts_with("HEAD")).await
    }

    async fn response(&mut self, has_body: bool) -> Response {
        let head = read_until(&mut self.0, "\r\n\r\n").await;
        let mut lines = head.trim_end().lines().map(String::from);
        let status = lines.next().unwrap();
        let is_of_time = |name: &str| ["age", "date"].contains(&name);
        let timeless =
            |line: String| line.split(':').next().filter(|name| is_of_time(name)).map_or(line.clone(), Into::into);
        let mut headers = Vec::from_iter(lines.map(timeless));
        headers.sort();
        let length = headers.iter().find_map(|line| line.strip_prefix("content-length: ")).filter(|_| has_body);
        let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
        self.0.read_exact(&mut body).await.unwrap();
        (status, headers, body)
    }
}

#[tokio::test]
async fn the_short_loop_and_hyper_give_the_same_responses() {
    let stage = Stage::start("").await;
    let (mut short, mut long) = (Visitor::new(&stage).await, Visitor::new(&stage).await);
    long.ask(CHUNKED).await;
    let html = [FRESH, ("content-type", "text/html"), ("etag", "\"1\""), ("link", "</a>"), ("link", "</b>")];
    let pages = [(200, &html[..], 5), (200, &html, 9_000), (200, &html, 90_000), (204, &html, 0), (404, &[], 30)];
    let asks = [
        "",
        "Accept-Encoding: gzip\r\n",
        "Accept-Encoding: br\r\n",
        "If-None-Match: \"1\"\r\n",
        "Range: bytes=1-2\r\n",
    ];
    for (page, (status, headers, length)) in pages.into_iter().enumerate() {
        stage.origin.answer(status, headers, &"x".repeat(length));
        let request = |method, ask| format!("{method} /{page} HTTP/1.1\r\nHost: a\r\n{ask}\r\n");
        short.ask(&request("GET", "")).await;
        // The later rounds find the head made, and the largest page mirrored.
        for (ask, method) in [asks; 3].concat().into_iter().flat_map(|ask| [(ask, "GET"), (ask, "HEAD")]) {
            let request = request(method, ask);
            let response = short.ask(&request).await;
            assert_eq!(response, long.ask(&request).await, "{request}");
            assert_eq!(response.1.iter().any(|line| line.contains("detail=shared")), status != 404, "{request}");
        }
    }
}

#[tokio::test]
async fn a_page_that_the_origin_confirms_is_sent_with_its_new_headers() {
    let stage = Stage::start("").await;
    let mut visitor = Visitor::new(&stage).await;
    let headers = |edition| [("cache-control", "max-age=2"), ("etag", "\"1\""), ("edition", edition)];
    stage.origin.answer(200, &headers("old"), "page");
    visitor.ask(GET).await;
    visitor.ask(GET).await;
    stage.origin.answer(304, &[FRESH, headers("new")[2]], "");
    until(async || visitor.ask(GET).await.1.iter().any(|line| line.contains("detail=revalidated"))).await;
    let (_, headers, body) = visitor.ask(GET).await;
    assert!(headers.contains(&"edition: new".into()) && body == b"page", "{headers:?}");
}

#[tokio::test]
async fn pipelined_requests_are_answered_in_order_wherever_they_are_cut() {
    let stage = Stage::start("").await;
    stage.origin.answer(200, &[], "{cookie}");
    let hidden = "GET /hidden HTTP/1.1\r\nHost: a\r\nCookie: hidden\r\n\r\n";
    let requests = format!(
        "GET / HTTP/1.1\r\nHost: a\r\nCookie: n=1\r\n\r\n\
         POST / HTTP/1.1\r\nHost: a\r\nCookie: n=2\r\nContent-Length: {0}\r\n\r\n{hidden}\
         POST / HTTP/1.1\r\nHost: a\r\nCookie: n=3\r\nTransfer-Encoding: chunked\r\n\r\n{0:x}\r\n{hidden}\r\n0\r\n\r\n\
         GET / HTTP/1.1\r\nHost: a\r\nCookie: n=4\r\nConnection: close\r\n\r\n",
        hidden.len()
    );
    for cut in (0..requests.len()).step_by(3) {
        let mut visitor = Visitor::new(&stage).await;
        for part in [&requests[..cut], &requests[cut..]] {
            visitor.0.write_all(part.as_bytes()).await.unwrap();
            // The server shares this thread, and has read the part by the time that it answers another connection.
            stage.get("/other", &[]).await;
        }
        for expected in ["n=1", "n=2", "n=3", "n=4"] {
            assert_eq!(visitor.response(true).await.2, expected.as_bytes(), "cut at {cut}");
        }
        assert_eq!(rest(&mut visitor.0).await, "", "cut at {cut}");
    }
}

/// The server shares this thread, so the test runs only when the connection gives up its turn.
#[tokio::test]
async fn a_long_pipeline_of_hits_lets_other_tasks_run() {
    const HITS: usize = 2_000;
    let stage = Stage::start("").await;
    stage.origin.answer(200, &[FRESH], "page");
    let mut visitor = Visitor::new(&stage).await;
    // `rig::status` would connect only when it asks, and each turn that this takes lets more hits through.
    let mut admin = Visitor(BufReader::new(TcpStream::connect(stage.server.admin.unwrap()).await.unwrap()));
    visitor.ask(GET).await;
    visitor.0.write_all(GET.repeat(HITS).as_bytes()).await.unwrap();
    visitor.0.fill_buf().await.unwrap();
    let status = admin.ask("GET /status HTTP/1.1\r\nHost: localhost\r\n\r\n").await.2;
    let answered = serde_json::from_slice::<Value>(&status).unwrap()["hits"].as_u64().unwrap();
    assert!(answered < HITS as u64 / 2, "{answered} hits went before another connection's request");
    for _ in 0..HITS {
        assert_eq!(visitor.response(true).await.2, b"page");
    }
}

#[tokio::test]
async fn a_length_that_could_be_read_in_two_ways_is_refused() {
    let stage = Stage::start("").await;
    let lengths = ["+1", "0x1", "1, 2", "-1", "", "1\r\nContent-Length: 2", "1\r\n 2", "99999999999999999999999"];
    let others = ["Content-Length : 1", "Transfer-Encoding: gzip", "Transfer-Encoding : chunked"].map(String::from);
    for line in lengths.map(|length| format!("Content-Length: {length}")).into_iter().chain(others) {
        let mut visitor = Visitor::new(&stage).await;
        let status = visitor.ask(&format!("POST / HTTP/1.1\r\nHost: a\r\n{line}\r\n\r\n{GET}")).await.0;
        assert_eq!((&*status, &*rest(&mut visitor.0).await), ("HTTP/1.1 400 Bad Request", ""), "{line}");
    }
    assert_eq!(stage.origin.count(), 0);
}

#[tokio::test]
async fn a_short_upload_reaches_the_origin_whole() {
    let request = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\n\r\nform\n";
    let (_server, _visitor, mut application, head) = raw_exchange("", request).await;
    assert!(head.contains("content-length: 5\r\n"), "{head}");
    assert_eq!(read_until(&mut application, "\n").await, "form\n");
}

#[tokio::test]
async fn a_stream_is_sent_in_chunks_and_the_last_shows_that_it_is_whole() {
    for (end, expected) in [("0\r\n\r\n", "\r\n0\r\n\r\nHTTP/1.1 400 "), ("", "\r\n")] {
        let (_server, mut visitor, mut application, _) = raw_exchange("", GET).await;
        let head = "HTTP/1.1 200 Fine\r\nCache-Control: no-store\r\nTransfer-Encoding: chunked\r\n\r\n";
        application.write_all(format!("{head}b\r\nfirst part\n\r\n").as_bytes()).await.unwrap();
        let start = read_until(&mut visitor, "\r\n\r\nb\r\nfirst part\n").await;
        assert!(
            start.starts_with("HTTP/1.1 200 Fine\r\n") && start.contains("transfer-encoding: chunked\r\n"),
            "{start}"
        );
        assert_eq!(visitor.fill_buf().await.unwrap(), b"\r\n");
        visitor.write_all(b"GET / HTTP/1.1\r\nConnection: close\r\n\r\n").await.unwrap();
        application.write_all(end.as_bytes()).await.unwrap();
        drop(application);
        let after = rest(&mut visitor).await;
        assert_eq!(after.split("Bad Request").next(), Some(expected));
    }
}

#[tokio::test]
async fn a_visitor_who_hangs_up_ends_the_stream_from_the_origin() {
    let (_server, mut visitor, mut application, _) = raw_exchange("", GET).await;
    application.write_all(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\ndata: 1\n").await.unwrap();
    read_until(&mut visitor, "data: 1\n").await;
    drop(visitor);
    assert_eq!(rest(&mut application).await, "");
}

#[tokio::test]
async fn a_connection_that_began_in_http1_never_turns_to_http2() {
    let stage = Stage::start("").await;
    let mut visitor = Visitor::new(&stage).await;
    visitor.ask(GET).await;
    visitor.0.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").await.unwrap();
    assert!(visitor.0.read_u8().await.is_err());
}

#[tokio::test]
async fn a_head_that_comes_a_byte_at_a_time_is_answered() {
    let stage = Stage::start("").await;
    let mut visitor = Visitor::new(&stage).await;
    for byte in GET.repeat(2).bytes() {
        visitor.0.write_u8(byte).await.unwrap();
        stage.get("/other", &[]).await;
    }
    assert_eq!((visitor.response(true).await.2, visitor.response(true).await.2), ("2".into(), "2".into()));
}

#[tokio::test]
async fn a_stray_line_after_a_request_does_not_hold_up_a_stop() {
    let stage = Stage::start("limits = { shutdown_timeout = '1h', client_timeout = '1h' }").await;
    let mut visitor = Visitor::new(&stage).await;
    visitor.ask(&format!("{GET}\r\n")).await;
    let stopping = tokio::spawn(stage.server.stop());
    until(async || stopping.is_finished()).await;
    assert_eq!(rest(&mut visitor.0).await, "");
}
