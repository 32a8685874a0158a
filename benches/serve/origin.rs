//! An application that costs next to nothing, so that the cache is what is measured.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use axum::{Router, http::Uri, response::IntoResponse, serve::ListenerExt};
use bytes::Bytes;
use rand::{RngExt, SeedableRng, rngs::StdRng};

pub const SMALL: usize = 2_000;
pub const LARGE: usize = 39_000;

pub struct Origin {
    pub address: std::net::SocketAddr,
    renders: Arc<AtomicU64>,
}

/// Markup that compresses to about a fifth, as real pages do.
fn page(size: usize) -> Bytes {
    let (mut random, mut text) = (StdRng::seed_from_u64(1), String::new());
    while text.len() < size {
        let (id, word) = (random.random_range(0..100_000), random.random::<u32>());
        text += &format!("<li class=\"post post-{id}\"><a href=\"/posts/{id}/\">About {word:x}</a></li>\n");
    }
    Bytes::from(text).slice(..size)
}

impl Origin {
    /// Paths that start with `/large` get the large page, and those that start with `/pass` may not be stored.
    /// `/form` begins a session and has a token, and `/nonce` has a nonce.
    pub async fn start() -> anyhow::Result<Self> {
        let (renders, pages) = (Arc::new(AtomicU64::new(0)), [page(SMALL), page(LARGE)]);
        let counted = renders.clone();
        let respond = async move |uri: Uri| {
            counted.fetch_add(1, Relaxed);
            let control = if uri.path().starts_with("/pass") { "no-store" } else { "max-age=3600" };
            let headers = [("content-type", "text/html; charset=utf-8"), ("cache-control", control)];
            let page = &pages[usize::from(uri.path().starts_with("/large"))];
            let [secret, token] = [(); 2].map(|()| format!("{:032x}", rand::random::<u128>()));
            let (own, mark) = match uri.path() {
                "/form" => (("set-cookie", format!("sid={secret}")), format!("<input value=\"{token}\">")),
                "/nonce" => (
                    ("content-security-policy", format!("script-src 'nonce-{token}'")),
                    format!("<script nonce=\"{token}\">"),
                ),
                _ => return (headers, page.clone()).into_response(),
            };
            (headers, [own], [mark.as_bytes(), &page[mark.len()..]].concat()).into_response()
        };
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
        let address = listener.local_addr()?;
        // Else the answers to pipelined requests wait for delayed acknowledgements.
        let listener = listener.tap_io(|socket| _ = socket.set_nodelay(true));
        tokio::spawn(axum::serve(listener, Router::new().fallback(respond)).into_future());
        Ok(Self { address, renders })
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn renders(&self) -> u64 {
        self.renders.load(Relaxed)
    }
}
