//! A browser without scripts: the plain request or a variant of it, and a cookie jar.

mod page;
mod variant;

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use cookie_store::{CookieStore, RawCookie};
use mapping::variation::{Input, PLAIN_REQUEST};
use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};
use url::Url;

pub use self::{
    page::{Page, SetCookie},
    variant::{Setting, Variant},
};

const PAGE_TIMEOUT: Duration = Duration::from_secs(60);
const MOST_PAGE_BYTES: usize = 64 << 20;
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
    #[error("--host must be one host name, such as shop.example; repeat the flag for another")]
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
    /// The names that staging answers to, in lower case. Empty if it is asked by the origin's.
    hosts: Arc<[String]>,
    /// The headers of `--header`, which every request has.
    given: Arc<HeaderMap>,
    variant: Variant,
    requests: Arc<AtomicU64>,
    jar: Arc<Mutex<CookieStore>>,
}

/// A form's values, by the names of its fields.
pub type Form = BTreeMap<String, String>;

impl Visitor {
    /// `hosts` and `lines` are the values of `--host` and `--header`.
    pub fn new(origin: &str, hosts: &[String], lines: &[String]) -> Result<Self> {
        let is_bare =
            |url: &Url| matches!(url.scheme(), "http" | "https") && url.path() == "/" && url.password().is_none();
        let origin = Url::parse(origin).ok().filter(is_bare);
        let origin = origin.ok_or(VisitError::BadOrigin)?;
        let mut headers = inputs::headers(lines).ok_or(VisitError::BadHeader)?;
        if headers.contains_key(header::COOKIE) {
            return Err(VisitError::CookieHeader);
        }
        let in_header = headers.remove(header::HOST).filter(|_| hosts.is_empty());
        let in_header = in_header.map(|host| String::from_utf8_lossy(host.as_bytes()).into_owned());
        let mut names = Vec::new();
        for name in hosts.iter().chain(&in_header).map(|name| name.to_lowercase()) {
            if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_graphic() && !b"/,@".contains(&byte)) {
                return Err(VisitError::BadHost);
            } else if !names.contains(&name) {
                names.push(name);
            }
        }
        Ok(Self {
            client: inputs::client().timeout(PAGE_TIMEOUT).build().map_err(VisitError::Client)?,
            origin,
            hosts: names.into(),
            given: headers.into(),
            variant: Variant::default(),
            requests: Arc::default(),
            jar: Arc::default(),
        })
    }

    /// Checks that something listens, without a request: the application might write, and no journal is open yet.
    pub async fn reach(&self) -> Result<()> {
        let connect = async { tokio::net::TcpStream::connect(&*self.origin.socket_addrs(|| None)?).await };
        let reached = tokio::time::timeout(PAGE_TIMEOUT, connect).await.unwrap_or_else(|late| Err(late.into()));
        reached.map(drop).map_err(|cause| VisitError::Unreachable { origin: self.origin.to_string(), cause })
    }

    /// Whether a link leads to staging.
    pub fn is_at(&self, link: &Url) -> bool {
        link.authority() == self.origin.authority() || self.hosts.iter().any(|host| host == link.authority())
    }

    /// Whether a text holds something that every request tells the application, and that will differ on the live site.
    pub fn is_named_in(&self, text: &str) -> bool {
        let hosts = self.hosts.iter().map(String::as_str).chain([self.host()]);
        let mut told = hosts.filter_map(|host| host.split(':').next()).chain(PLAIN_REQUEST.map(|(_, value)| value));
        told.any(|value| text.contains(&value.to_lowercase()))
    }

    /// The names that staging was said to answer to.
    pub fn hosts(&self) -> &[String] {
        &self.hosts
    }

    /// The plain request to each host.
    pub fn plain_requests(&self) -> Vec<Variant> {
        let further = self.hosts.iter().skip(1).cloned().map(Some);
        [None].into_iter().chain(further).map(Variant::of_host).collect()
    }

    /// The host that its requests name.
    pub fn host(&self) -> &str {
        self.variant.host.as_ref().or(self.hosts.first()).map_or(self.origin.authority(), String::as_str)
    }

    /// Whether the operator has fixed an input with `--header`.
    pub fn is_given(&self, input: &Input) -> bool {
        matches!(input, Input::Header(name) if self.given.contains_key(name))
    }

    /// Another visitor, with no cookies.
    pub fn stranger(&self) -> Self {
        Self { jar: Arc::default(), ..self.clone() }
    }

    /// Another visitor, with a copy of the cookies that this one has now.
    pub fn twin(&self) -> Self {
        Self { jar: Arc::new(Mutex::new(self.jar().clone())), ..self.clone() }
    }

    /// The same visitor, making another kind of request.
    pub fn asking(&self, variant: &Variant) -> Self {
        Self { variant: variant.clone(), ..self.clone() }
    }

    /// How many requests all visitors have made.
    pub fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    /// The cookies in its jar, by name.
    pub fn cookies(&self) -> BTreeMap<String, String> {
        self.jar().iter_unexpired().map(|cookie| (cookie.name().to_owned(), cookie.value().to_owned())).collect()
    }

    /// Takes the cookies with these names out of its jar.
    pub fn forget(&self, names: &BTreeSet<String>) {
        let mut jar = self.jar();
        let kept = Vec::from_iter(jar.iter_unexpired().filter(|cookie| !names.contains(cookie.name())).cloned());
        let Ok(kept) = CookieStore::from_cookies(kept.into_iter().map(Ok::<_, Infallible>), false);
        *jar = kept;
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
        let request = match form {
            Some(form) => {
                let referrer = format!("{}://{}/", url.scheme(), self.host());
                self.client.post(url.clone()).header(header::REFERER, referrer).form(form)
            }
            None => self.client.get(url.clone()),
        };
        let (sent, at) = (self.cookies_for(&url), jiff::Timestamp::now());
        let request = request.headers(self.headers(&sent));
        self.requests.fetch_add(1, Relaxed);
        let failed = |error: reqwest::Error| VisitError::Failed {
            address: url[..url::Position::AfterPath].into(),
            cause: anyhow::Error::new(error).root_cause().to_string(),
        };
        let mut response = request.send().await.map_err(failed)?;
        let set = response.headers().get_all(header::SET_COOKIE).into_iter();
        let set = Vec::from_iter(
            set.filter_map(|line| RawCookie::parse(String::from_utf8_lossy(line.as_bytes()).into_owned()).ok()),
        );
        let cookies = set.iter().map(|cookie| SetCookie::new(cookie, &sent)).collect();
        // Staging is often reached by plain HTTP and by another name than the one that its cookies give.
        let set = set.into_iter().map(|mut cookie| {
            cookie.set_secure(false);
            cookie.unset_domain();
            cookie
        });
        self.jar().store_response_cookies(set, &url);
        let mut page = Page {
            url: url.clone(),
            at,
            cookies,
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

    /// Gets a page as the server fills one. If a new session's first page shows its id, as a servlet container's links
    /// do, the session's second page is taken, with the cookies of both.
    pub async fn view(&self, target: &str) -> Result<Page> {
        let is_new = self.cookies().is_empty();
        let first = self.send(target, None).await?;
        if !is_new || !first.cookies.iter().any(|cookie| cookie.shows_in(&first.body)) {
            return Ok(first);
        }
        let mut second = self.send(target, None).await?;
        second.cookies.splice(..0, first.cookies);
        Ok(second)
    }

    /// The names and values of the cookies to send: the jar's, and the variant's unless the jar has replaced them.
    fn cookies_for(&self, url: &Url) -> Vec<(String, String)> {
        let mut sent =
            Vec::from_iter(self.jar().get_request_values(url).map(|(name, value)| (name.to_owned(), value.to_owned())));
        for setting in &self.variant.settings {
            if let (Input::Cookie(name), Some(value)) = setting
                && sent.iter().all(|(held, _)| held != name)
            {
                sent.push((name.clone(), value.clone()));
            }
        }
        sent
    }

    fn headers(&self, cookies: &[(String, String)]) -> HeaderMap {
        let jar = Vec::from_iter(cookies.iter().map(|(name, value)| format!("{name}={value}"))).join("; ");
        let mut values = BTreeMap::from(PLAIN_REQUEST.map(|(name, value)| (name, Some(value))));
        values.insert("host", (!self.hosts.is_empty()).then(|| self.host()));
        values.insert("cookie", (!jar.is_empty()).then_some(jar.as_str()));
        for (input, value) in &self.variant.settings {
            if let Input::Header(name) = input {
                values.insert(name, value.as_deref());
            }
        }
        let line = |(name, value): (&str, Option<&str>)| {
            Some((HeaderName::try_from(name).ok()?, HeaderValue::from_bytes(value?.as_bytes()).ok()?))
        };
        let mut headers = HeaderMap::from_iter(values.into_iter().filter_map(line));
        headers.extend(HeaderMap::clone(&self.given));
        headers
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
