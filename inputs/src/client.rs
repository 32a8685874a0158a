//! The HTTP client of the prober and of the server's commands.

use reqwest::header::{HeaderMap, HeaderName, HeaderValue};

/// It goes where it is told: through no proxy, and after no redirect.
pub fn client() -> reqwest::ClientBuilder {
    // reqwest uses the process's provider. If one is installed already, that one serves.
    #[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds with a C compiler alone")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none())
}

/// Reads lines of the form `Name: value`. A value may be a password, so a line that is wrong is not repeated.
pub fn headers(lines: &[String]) -> Option<HeaderMap> {
    let header = |line: &String| {
        let (name, value) = line.split_once(':')?;
        let (name, mut value) = (name.trim().parse::<HeaderName>().ok()?, value.trim().parse::<HeaderValue>().ok()?);
        value.set_sensitive(true);
        Some((name, value))
    };
    lines.iter().map(header).collect()
}
