//! Stopping the prober at a chosen statement, through a relay to the database.

use std::process::Stdio;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    process::Child,
    sync::oneshot,
};

use super::Staging;

/// Relays the prober to the database until it has sent these words, in their order. It then reports that, and passes
/// no more on that connection, which it closes when told to.
async fn stall_after(
    staging: &Staging,
    url: &str,
    words: &'static [&'static str],
) -> (String, oneshot::Receiver<oneshot::Sender<()>>) {
    let (listener, port) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), staging.database.port());
    let url = url.replace(&format!(":{port}/"), &format!(":{}/", listener.local_addr().unwrap().port()));
    let url = format!("{url}?ssl-mode=disabled");
    let (report, stalled) = oneshot::channel();
    tokio::spawn(async move {
        let connect = async || {
            let pair = (listener.accept().await.unwrap().0, TcpStream::connect(("127.0.0.1", port)).await.unwrap());
            pair.0.set_nodelay(true).and(pair.1.set_nodelay(true)).unwrap();
            pair
        };
        let (mut words, mut report) = (words, Some(report));
        loop {
            let ((mut client, mut server), mut up, mut down) = (connect().await, vec![0; 1 << 16], vec![0; 1 << 16]);
            loop {
                tokio::select! {
                    Ok(count) = client.read(&mut up) => {
                        if count == 0 || server.write_all(&up[..count]).await.is_err() {
                            break;
                        }
                        let sent = String::from_utf8_lossy(&up[..count]);
                        words = &words[usize::from(words.first().is_some_and(|word| sent.contains(word)))..];
                        if let Some(report) = report.take_if(|_| words.is_empty()) {
                            let (close, closed) = oneshot::channel();
                            report.send(close).unwrap();
                            closed.await.ok();
                            break;
                        }
                    }
                    Ok(count @ 1..) = server.read(&mut down) => drop(client.write_all(&down[..count]).await),
                }
            }
        }
    });
    (url, stalled)
}

/// Starts `prober map` with these flags, and returns once it has sent the words and is stalled.
pub async fn stalled_map(
    staging: &Staging,
    url: &str,
    origin: &str,
    flags: &[&str],
    words: &'static [&'static str],
) -> (Child, oneshot::Sender<()>) {
    let (relayed, stalled) = stall_after(staging, url, words).await;
    let mut prober = staging.probing("map", origin);
    let mut prober = prober.args(["--database", &relayed]).args(flags).stderr(Stdio::null()).spawn().unwrap();
    tokio::select! {
        close = stalled => (prober, close.unwrap()),
        _ = prober.wait() => panic!("the prober never sent {words:?}"),
    }
}

/// Runs `prober map` until it has sent the words, kills it, and waits until the server has ended its session.
pub async fn kill_map_after(staging: &Staging, origin: &str, words: &'static [&'static str]) {
    let (mut prober, close) = stalled_map(staging, &staging.url, origin, &[], words).await;
    prober.kill().await.unwrap();
    drop(close);
    assert_eq!(tokio::task::block_in_place(|| staging.sql("SELECT GET_LOCK('rowfresh_prober', 60)")), "1");
}
