//! What is seen only on the wire: streaming, upgrades, silence and shutdown.

use rowfresh::{config::Config, server::Server};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

type Exchange = (Server, BufReader<TcpStream>, BufReader<TcpStream>, String);

/// A cache with no database before an origin that the test speaks for, and both ends of one request.
pub async fn raw_exchange(settings: &str, request: &str) -> Exchange {
    exchange_at(&TcpListener::bind("127.0.0.1:0").await.unwrap(), settings, request).await
}

async fn exchange_at(origin: &TcpListener, settings: &str, request: &str) -> Exchange {
    let settings = format!(
        "listen = '127.0.0.1:0'\nadmin = 'off'\nhealth.interval = '1h'\norigin = 'http://{}'\n{settings}",
        origin.local_addr().unwrap()
    );
    let server = Server::start(Config::parse(&settings).unwrap()).await.unwrap();
    let _start_up_check = origin.accept().await.unwrap();
    let mut visitor = BufReader::new(TcpStream::connect(server.address).await.unwrap());
    visitor.write_all(request.as_bytes()).await.unwrap();
    let mut application = BufReader::new(origin.accept().await.unwrap().0);
    let head = read_until(&mut application, "\r\n\r\n").await;
    (server, visitor, application, head)
}

pub async fn read_until(stream: &mut BufReader<TcpStream>, end: &str) -> String {
    let mut text = String::new();
    while !text.ends_with(end) {
        assert_ne!(stream.read_line(&mut text).await.unwrap(), 0, "{text}");
    }
    text
}

#[tokio::test]
async fn both_bodies_stream_before_they_end() {
    let request = "POST /up HTTP/1.1\r\nHost: site.test\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nup\n\r\n";
    let (_server, mut visitor, mut application, head) = raw_exchange("", request).await;
    assert!(head.contains("host: site.test\r\n") && head.contains("x-forwarded-for: 127.0.0.1\r\n"), "{head}");
    read_until(&mut application, "up\n").await;
    application.write_all(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5\r\ndown\n\r\n").await.unwrap();
    assert!(read_until(&mut visitor, "down\n").await.contains("fwd=method"));
}

#[tokio::test]
async fn a_websocket_is_tunnelled() {
    let upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n";
    let (_server, mut visitor, mut application, _) =
        raw_exchange("", &format!("GET / HTTP/1.1\r\nHost: a\r\n{upgrade}")).await;
    application.write_all(format!("HTTP/1.1 101 Switching Protocols\r\n{upgrade}").as_bytes()).await.unwrap();
    assert!(read_until(&mut visitor, "\r\n\r\n").await.starts_with("HTTP/1.1 101"));
    visitor.write_u8(7).await.unwrap();
    assert_eq!(application.read_u8().await.unwrap(), 7);
}

#[tokio::test]
async fn a_get_but_no_post_is_sent_again_when_the_origin_closes_a_kept_connection() {
    for (method, expected) in [("GET", "HTTP/1.1 200"), ("POST", "HTTP/1.1 502")] {
        let origin = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let request = format!("{method} / HTTP/1.1\r\nHost: a\r\n\r\n");
        let (_server, mut visitor, mut application, _) = exchange_at(&origin, "", &request).await;
        let answer = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";
        application.write_all(answer).await.unwrap();
        read_until(&mut visitor, "\r\n\r\n").await;
        visitor.write_all(request.as_bytes()).await.unwrap();
        read_until(&mut application, "\r\n\r\n").await;
        drop(application);
        tokio::spawn(async move {
            let mut application = BufReader::new(origin.accept().await.unwrap().0);
            read_until(&mut application, "\r\n\r\n").await;
            application.write_all(answer).await.unwrap();
        });
        let head = read_until(&mut visitor, "\r\n\r\n").await;
        assert!(head.starts_with(expected), "{method}: {head}");
    }
}

#[tokio::test]
async fn an_origin_that_hangs_up_on_a_new_connection_is_a_bad_gateway() {
    let origin = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (_server, mut visitor, application, _) =
        exchange_at(&origin, "origin_timeout = '5s'", "GET / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    drop(application);
    let head = read_until(&mut visitor, "\r\n\r\n").await;
    assert!(head.starts_with("HTTP/1.1 502") && head.contains("detail=origin-failed"), "{head}");
}

pub const GET: &str = "GET / HTTP/1.1\r\nHost: a\r\n\r\n";

pub async fn rest(stream: &mut BufReader<TcpStream>) -> String {
    let mut text = String::new();
    let _ = stream.read_to_string(&mut text).await;
    text
}

#[tokio::test]
async fn an_event_stream_flows_even_if_it_says_that_it_may_be_stored() {
    let (_server, mut visitor, mut application, _) = raw_exchange("", GET).await;
    let head = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nCache-Control: max-age=60\r\n\r\n";
    application.write_all(format!("{head}data: 1\n").as_bytes()).await.unwrap();
    assert!(read_until(&mut visitor, "data: 1\n").await.contains("detail=event-stream"));
}

#[tokio::test]
async fn a_body_that_breaks_off_is_never_stored() {
    let (_server, mut visitor, mut application, _) = raw_exchange("", GET).await;
    application
        .write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\nCache-Control: max-age=60\r\n\r\nhalf")
        .await
        .unwrap();
    drop(application);
    assert!(read_until(&mut visitor, "\r\n\r\n").await.starts_with("HTTP/1.1 502"));
}

#[tokio::test]
async fn every_kind_of_silence_ends() {
    let (_server, mut visitor, _application, _) = raw_exchange("origin_timeout = '100ms'", GET).await;
    assert!(read_until(&mut visitor, "\r\n\r\n").await.starts_with("HTTP/1.1 504"));

    let (_server, mut visitor, mut application, _) = raw_exchange("origin_timeout = '1s'", GET).await;
    application.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf").await.unwrap();
    assert!(rest(&mut visitor).await.ends_with("half"));

    let upload = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nhalf";
    let (server, mut visitor, _application, _) = raw_exchange("limits.client_timeout = '500ms'", upload).await;
    assert!(rest(&mut visitor).await.starts_with("HTTP/1.1 408"));
    let mut dripping = TcpStream::connect(server.address).await.unwrap();
    dripping.write_all(b"GET / HTTP/1.1\r\nSlow: ").await.unwrap();
    for drips in 0.. {
        assert!(drips < 5000, "the connection is still open");
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        if dripping.write_u8(b'x').await.is_err() {
            break;
        }
    }

    let upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n";
    let request = format!("GET / HTTP/1.1\r\nHost: a\r\n{upgrade}");
    let (_server, mut visitor, mut application, _) = raw_exchange("limits.stream_timeout = '100ms'", &request).await;
    application.write_all(format!("HTTP/1.1 101 Switching Protocols\r\n{upgrade}").as_bytes()).await.unwrap();
    assert!(rest(&mut visitor).await.starts_with("HTTP/1.1 101"));
}

#[tokio::test]
async fn a_slow_origin_is_not_held_against_the_visitor() {
    let (server, mut visitor, mut application, _) = raw_exchange("limits.client_timeout = '500ms'", GET).await;
    // Two idle connections time out, one after the other, while the first waits.
    for _ in 0..2 {
        assert_eq!(rest(&mut BufReader::new(TcpStream::connect(server.address).await.unwrap())).await, "");
    }
    application.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await.unwrap();
    assert!(read_until(&mut visitor, "\r\n\r\n").await.starts_with("HTTP/1.1 204"));
}

#[tokio::test]
async fn a_connection_beyond_the_limit_is_refused_at_once() {
    let (server, _visitor, _application, _) = raw_exchange("limits.connections = 1", GET).await;
    let mut second = BufReader::new(TcpStream::connect(server.address).await.unwrap());
    assert!(rest(&mut second).await.starts_with("HTTP/1.1 503"));
}

#[tokio::test]
async fn a_request_under_way_is_finished_after_the_signal_to_stop() {
    let (server, mut visitor, mut application, _) = raw_exchange("limits.shutdown_timeout = '1m'", GET).await;
    let (address, stopping) = (server.address, tokio::spawn(server.stop()));
    crate::rig::until(async || TcpStream::connect(address).await.is_err()).await;
    application.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nlast").await.unwrap();
    assert!(rest(&mut visitor).await.ends_with("last"));
    stopping.await.unwrap();
}

#[tokio::test]
async fn a_get_keeps_its_chunked_body() {
    let request = "GET / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nup\n\r\n0\r\n\r\n";
    let (_server, _visitor, mut application, head) = raw_exchange("", request).await;
    assert!(head.contains("transfer-encoding: chunked"), "{head}");
    read_until(&mut application, "up\n").await;
}
