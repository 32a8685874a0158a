//! Connections that the tap cannot read, and connections that are not the fill's own.

use std::time::Duration;

use mysql_async::{Compression, Conn, OptsBuilder, SslOpts, prelude::Queryable};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::{NO_CHECKS, Site, read, rename, tls::Certificate};
use crate::rig::DATABASE;

#[tokio::test]
async fn encrypted_and_compressed_connections_work_and_fills_that_overlap_them_get_the_mappings_watches() {
    let certificate = Certificate::new();
    let database = certificate.database();
    let settings = format!("{NO_CHECKS}\n[tap_tls]\npassthrough = true");
    let site = Site::start_on(&database, "tap_unread", &settings, &[], false).await;
    let options = OptsBuilder::from_opts(site.tapped.clone());
    let encrypted = options.clone().ssl_opts(SslOpts::default().with_danger_accept_invalid_certs(true));
    for (options, why) in [(encrypted, "tap-tls"), (options.compression(Compression::fast()), "tap-compression")] {
        let mut unread = Conn::new(options).await.unwrap();
        let (before, during) = (read(1, why), read(2, why));
        assert!(site.survives(&before, &rename(3)).await, "an idle connection costs nothing");
        site.store(&read(9, why)).await;
        site.during_fill(&during, async {
            let long = unread.query_first::<String, _>("SELECT REPEAT(name, 99999) FROM item WHERE id = 7").await;
            assert!(long.unwrap() == Some("n7".repeat(99_999)));
        })
        .await;
        assert_eq!(site.status().await["tap"]["fallbacks"][why], 1);
        assert!(site.survives(&during, "UPDATE item SET views = views + 1 WHERE id = 2").await, "{why}");
        assert!(!site.survives(&during, &rename(3)).await, "{why}");
    }
}

#[tokio::test]
async fn a_connection_per_request_leaves_out_only_connections_that_opened_before_the_fill_and_closed() {
    for per_request in [false, true] {
        let site = Site::start_on(&DATABASE, &format!("tap_own_{per_request}"), NO_CHECKS, &[], per_request).await;
        for (older, closes) in [(true, true), (true, false), (false, true)] {
            let (page, connect) = (read(1, &format!("{older} {closes}")), || Conn::new(site.tapped.clone()));
            site.store(&read(2, "visible")).await;
            let mut other = if older { Some(connect().await.unwrap()) } else { None };
            site.during_fill(&page, async {
                if !older {
                    other = Some(connect().await.unwrap());
                }
                other.as_mut().unwrap().query_drop(read(2, "other")).await.unwrap();
                if let Some(other) = other.take_if(|_| closes) {
                    let open = format!("SELECT 1 FROM information_schema.PROCESSLIST WHERE ID = {}", other.id());
                    other.disconnect().await.unwrap();
                    let mut direct = Conn::new(site.direct.clone()).await.unwrap();
                    while direct.query_first::<u8, _>(&open).await.unwrap().is_some() {}
                }
            })
            .await;
            assert_eq!(site.survives(&page, &rename(2)).await, per_request && older && closes, "{page}");
            assert!(!site.survives(&page, &rename(1)).await);
        }
        assert_eq!(site.status().await["tap"]["fallbacks"], json!({}));
    }
}

#[tokio::test]
async fn a_connection_ends_with_either_side_and_with_the_tap() {
    let site = Site::start("tap_ends", NO_CHECKS, &[]).await;
    let mut leaving = TcpStream::connect(("127.0.0.1", site.tapped.tcp_port())).await.unwrap();
    leaving.shutdown().await.unwrap();
    assert!(leaving.read_to_end(&mut Vec::new()).await.unwrap() > 0);

    let mut killed = Conn::new(site.tapped.clone()).await.unwrap();
    DATABASE.sql(&format!("KILL {}", killed.id()));
    assert!(killed.ping().await.is_err());

    let mut staying = Conn::new(site.tapped.clone()).await.unwrap();
    site.server.stop().await;
    tokio::time::timeout(Duration::from_secs(60), async { while staying.ping().await.is_ok() {} }).await.unwrap();
}
