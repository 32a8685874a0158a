//! A browser without scripts: a cookie jar, and pages to compare.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use cookie_store::{CookieStore, RawCookie};
use mapping::Mask;
use reqwest::header::{self, HeaderMap};
use url::Url;

const PAGE_TIMEOUT: Duration = Duration::from_secs(60);
const MOST_PAGE_BYTES: usize = 64 << 20;
const AGENT: &str = "rowfresh-prober";
const CURE: &str = "start the staging application, or correct --origin";
const MOST_REDIRECTS: usize = 10;

/// Why a visitor cannot be made, or a page cannot be fetched.
#[derive(Debug, thiserror::Error)]
pub enum VisitError {
    #[error("the origin must be a scheme, a host and a port, like http://127.0.0.1:8001")]
    BadOrigin,
    #[error("write --header as 'Name: value'")]
    BadHeader,
    #[error("a cookie would make every visitor the same one; give --login instead")]
    CookieHeader,
    #[error("--host must be a host name")]
    BadHost,
    #[error("cannot reach {origin}: {cause}; {CURE}")]
    Unreachable { origin: String, cause: std::io::Error },
    /// `address` has no query, which might hold a secret.
    #[error("cannot fetch {address}: {cause}; {CURE}")]
    Failed { address: String, cause: String },
    #[error("{0} is over 64 MiB; take it out of the list")]
    TooLarge(String),
    #[error("a link or a redirect leads to no URL")]
    BadLink(#[from] url::ParseError),
    #[error("cannot make an HTTP client")]
    Client(#[source] reqwest::Error),
}

type Result<T> = std::result::Result<T, VisitError>;

/// One browser at the staging application. Clones share one cookie jar.
#[derive(Clone)]
pub struct Visitor {
    client: reqwest::Client,
    origin: Url,
    /// The Host header, if it is not the origin's.
    name: Option<String>,
    requests: Arc<AtomicU64>,
    jar: Arc<Mutex<CookieStore>>,
}

/// A response, read whole.
pub struct Page {
    pub url: Url,
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

/// A form's values, by the names of its fields.
pub type Form = BTreeMap<String, String>;

impl Visitor {
    /// `host` and `lines` are the values of `--host` and `--header`.
    pub fn new(origin: &str, host: Option<&str>, lines: &[String]) -> Result<Self> {
        let is_bare =
            |url: &Url| matches!(url.scheme(), "http" | "https") && url.path() == "/" && url.password().is_none();
        let origin = Url::parse(origin).ok().filter(is_bare);
        let origin = origin.ok_or(VisitError::BadOrigin)?;
        let mut headers = inputs::headers(lines).ok_or(VisitError::BadHeader)?;
        if headers.contains_key(header::COOKIE) {
            return Err(VisitError::CookieHeader);
        }
        if let Some(host) = host {
            headers.insert(header::HOST, host.parse().map_err(|_| VisitError::BadHost)?);
        }
        let name = headers.get(header::HOST).and_then(|host| host.to_str().ok()).map(str::to_lowercase);
        let client = inputs::client().user_agent(AGENT).default_headers(headers).timeout(PAGE_TIMEOUT);
        let client = client.build().map_err(VisitError::Client)?;
        Ok(Self { client, origin, name, requests: Arc::default(), jar: Arc::default() })
    }

    /// Checks that something listens, without a request: the application might write, and no journal is open yet.
    pub async fn reach(&self) -> Result<()> {
        let connect = async { tokio::net::TcpStream::connect(&*self.origin.socket_addrs(|| None)?).await };
        let reached = tokio::time::timeout(PAGE_TIMEOUT, connect).await.unwrap_or_else(|late| Err(late.into()));
        reached.map(drop).map_err(|cause| VisitError::Unreachable { origin: self.origin.to_string(), cause })
    }

    /// Whether a link leads to staging.
    pub fn is_at(&self, link: &Url) -> bool {
        link.authority() == self.origin.authority() || self.name.as_deref() == Some(link.authority())
    }

    /// Whether a text holds something that every request tells the application, and that will differ on the live site.
    pub fn is_named_in(&self, text: &str) -> bool {
        let host = self.name.as_deref().unwrap_or(self.origin.authority()).split(':').next().unwrap_or_default();
        text.contains(host) || text.contains(AGENT)
    }

    /// Another visitor, with no cookies.
    pub fn stranger(&self) -> Self {
        Self { jar: Arc::default(), ..self.clone() }
    }

    /// How many requests all visitors have made.
    pub fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    /// The names of the cookies in its jar.
    pub fn cookie_names(&self) -> BTreeSet<String> {
        self.jar().iter_unexpired().map(|cookie| cookie.name().to_owned()).collect()
    }

    fn jar(&self) -> std::sync::MutexGuard<'_, CookieStore> {
        self.jar.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    /// One GET, or one POST of a form. It goes to the origin whatever host a link names.
    pub async fn send(&self, target: &str, form: Option<&Form>) -> Result<Page> {
        let link = match target.starts_with('/') {
            true => Url::parse(&format!("http://staging.invalid{target}"))?,
            false => Url::parse(target)?,
        };
        let mut url = self.origin.clone();
        url.set_path(link.path());
        url.set_query(link.query());
        let mut request = match form {
            Some(form) => {
                let referrer = format!("{}://{}/", url.scheme(), self.name.as_deref().unwrap_or(url.authority()));
                self.client.post(url.clone()).header(header::REFERER, referrer).form(form)
            }
            None => self.client.get(url.clone()),
        };
        let cookies: Vec<_> =
            self.jar().get_request_values(&url).map(|(name, value)| format!("{name}={value}")).collect();
        if !cookies.is_empty() {
            request = request.header(header::COOKIE, cookies.join("; "));
        }
        self.requests.fetch_add(1, Relaxed);
        let failed = |error: reqwest::Error| VisitError::Failed {
            address: url[..url::Position::AfterPath].into(),
            cause: anyhow::Error::new(error).root_cause().to_string(),
        };
        let mut response = request.send().await.map_err(failed)?;
        let set = response.headers().get_all(header::SET_COOKIE).into_iter();
        let set = set.filter_map(|line| RawCookie::parse(line.to_str().ok()?.to_owned()).ok());
        // Staging is often reached by plain HTTP and by another name than the one that its cookies give.
        let set = set.map(|mut cookie| {
            cookie.set_secure(false);
            cookie.unset_domain();
            cookie
        });
        self.jar().store_response_cookies(set, &url);
        let mut page = Page {
            url: url.clone(),
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            body: Vec::new(),
        };
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            page.body.extend(chunk);
            if page.body.len() > MOST_PAGE_BYTES {
                return Err(VisitError::TooLarge(target.into()));
            }
        }
        Ok(page)
    }

    /// Sends a request and follows its redirects.
    pub async fn navigate(&self, target: &str, form: Option<&Form>) -> Result<Page> {
        let mut page = self.send(target, form).await?;
        for _ in 0..MOST_REDIRECTS {
            let Some(next) = page.headers.get(header::LOCATION).filter(|_| page.status / 100 == 3) else { break };
            page = self.send(page.url.join(&String::from_utf8_lossy(next.as_bytes()))?.as_str(), None).await?;
        }
        Ok(page)
    }
}

impl Page {
    pub fn headers(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()))
    }

    /// Whether its `Vary` names a request header that may choose its data.
    pub fn follows_headers(&self) -> bool {
        let names =
            self.headers.get_all(header::VARY).iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
        let harmless = [&b"accept-encoding"[..], b"cookie", b"origin"];
        names.into_iter().any(|name| !harmless.iter().any(|other| name.trim_ascii().eq_ignore_ascii_case(other)))
    }

    /// What pages are compared by: the status, the headers and the body, but for what the masks hide.
    pub fn digest(&self, masks: &[Mask]) -> [u8; 16] {
        mapping::digest(self.status, self.headers(), &self.body, masks)
    }
}
