//! The database URL that both programs take.

use std::path::PathBuf;

use percent_encoding::percent_decode_str;
use url::{Host, Url};

const DEFAULT_PORT: u16 = 3306;

/// `mysql://user:password@host:port/schema?parameters`, decoded. It is not `Debug`, since it holds a password.
#[derive(Clone)]
#[non_exhaustive]
pub struct DatabaseUrl {
    /// A host name or an IP address, without brackets.
    pub host: String,
    /// The TCP port.
    pub port: u16,
    /// `socket=`: a Unix socket to use in place of the host and port.
    pub socket: Option<String>,
    /// The account's name.
    pub user: Option<String>,
    /// The account's password.
    pub password: Option<String>,
    /// The application's schema. It is never empty.
    pub schema: String,
    /// The parameters about TLS.
    pub tls: Tls,
}

/// What a URL says about TLS.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tls {
    /// `ssl-mode=`, as written. [`Tls::mode`] gives the mode that applies.
    written_mode: Option<TlsMode>,
    /// `ssl-ca=`: a PEM file with the authority to trust.
    pub authority: Option<PathBuf>,
    /// `ssl-cert=` and `ssl-key=`: PEM files with the client's certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// `tls-sni-servername=`: the name to expect in the certificate, if it is not the host's.
    pub server_name: Option<String>,
}

/// The values of `ssl-mode`, which mean what they do to the `mysql` client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TlsMode {
    /// No TLS.
    Disabled,
    /// TLS if the server offers it, with no check of the certificate.
    Preferred,
    /// TLS, with no check of the certificate.
    Required,
    /// TLS, with a certificate that the authority has signed for any name.
    VerifyCa,
    /// TLS, with a certificate that the authority has signed for the host's name.
    VerifyIdentity,
}

/// Why a text is not a database URL. No message quotes the text, since any part of it may be a password.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BadUrl {
    /// It is no URL at all.
    #[error("{0}")]
    Syntax(url::ParseError),
    /// It has another scheme.
    #[error("it does not start with mysql://")]
    Scheme,
    /// A character in the password ends the URL's authority early.
    #[error("its password must be percent-encoded: # as %23, / as %2F, ? as %3F, @ as %40 and % as %25")]
    UnencodedPassword,
    /// Its path is empty.
    #[error("it names no schema")]
    NoSchema,
    /// A percent-encoded part is not UTF-8.
    #[error("its percent-encoding is not UTF-8; a % that stands for itself is %25")]
    NotUtf8,
    /// `ssl-mode` is unknown, or is `disabled` beside an authority.
    #[error("ssl-mode is preferred, required, verify_ca, verify_identity or (with no authority) disabled")]
    TlsMode,
    /// It has a parameter about TLS that we do not know. To ignore that could leave the connection unprotected.
    #[error("its only parameters about TLS are ssl-mode, ssl-ca, ssl-cert, ssl-key and tls-sni-servername")]
    TlsParameter,
    /// It has a client certificate without a key, or the reverse.
    #[error("it needs both ssl-cert and ssl-key, or neither")]
    HalfIdentity,
}

impl DatabaseUrl {
    /// Reads a URL. Parameters meant for an application's own driver, such as `charset`, are ignored.
    pub fn parse(text: &str) -> Result<Self, BadUrl> {
        let text = text.trim();
        if has_unencoded_password(text) {
            return Err(BadUrl::UnencodedPassword);
        }
        let url = Url::parse(text).map_err(BadUrl::Syntax)?;
        if !matches!(url.scheme(), "mysql" | "mariadb") || !url.has_authority() {
            return Err(BadUrl::Scheme);
        }
        let decoded = |part: &str| percent_decode_str(part).decode_utf8().map(String::from).or(Err(BadUrl::NotUtf8));
        let schema = url.path().split('/').find(|segment| !segment.is_empty()).ok_or(BadUrl::NoSchema)?;
        let mut this = Self {
            host: match url.host() {
                Some(Host::Ipv6(address)) => address.to_string(),
                Some(host) => host.to_string(),
                None => "localhost".into(),
            },
            port: url.port().unwrap_or(DEFAULT_PORT),
            socket: None,
            user: Some(decoded(url.username())?).filter(|user| !user.is_empty()),
            password: url.password().map(decoded).transpose()?,
            schema: decoded(schema)?,
            tls: Tls::default(),
        };
        this.read_parameters(&url)?;
        Ok(this)
    }

    /// The socket's path or `host:port`, for messages.
    pub fn address(&self) -> String {
        match &self.socket {
            Some(socket) => socket.clone(),
            None if self.host.contains(':') => format!("[{}]:{}", self.host, self.port),
            None => format!("{}:{}", self.host, self.port),
        }
    }

    fn read_parameters(&mut self, url: &Url) -> Result<(), BadUrl> {
        let (mut certificate, mut key) = (None, None);
        for (name, value) in url.query_pairs() {
            let value = value.into_owned();
            match &*normalised(&name) {
                "socket" => self.socket = Some(value),
                "sslmode" => self.tls.written_mode = Some(TlsMode::parse(&value)?),
                "sslca" => self.tls.authority = Some(value.into()),
                "sslcert" => certificate = Some(PathBuf::from(value)),
                "sslkey" => key = Some(PathBuf::from(value)),
                "tlssniservername" => self.tls.server_name = Some(value),
                other if other.contains("ssl") || other.contains("tls") => return Err(BadUrl::TlsParameter),
                _ => {}
            }
        }
        if certificate.is_some() != key.is_some() {
            return Err(BadUrl::HalfIdentity);
        }
        self.tls.identity = certificate.zip(key);
        self.tls.mode().map(drop)
    }
}

impl Tls {
    /// The mode that applies, or `None` if the URL leaves that to the program. An authority is always checked.
    pub fn mode(&self) -> Result<Option<TlsMode>, BadUrl> {
        Ok(match (self.written_mode, &self.authority) {
            (Some(TlsMode::Disabled), Some(_)) => return Err(BadUrl::TlsMode),
            (Some(TlsMode::Preferred | TlsMode::Required), Some(_)) => Some(TlsMode::VerifyCa),
            (None, Some(_)) => Some(TlsMode::VerifyIdentity),
            (None, None) => self.identity.is_some().then_some(TlsMode::Required),
            (written, _) => written,
        })
    }
}

impl TlsMode {
    fn parse(text: &str) -> Result<Self, BadUrl> {
        match &*normalised(text) {
            "disabled" => Ok(Self::Disabled),
            "preferred" => Ok(Self::Preferred),
            "required" => Ok(Self::Required),
            "verifyca" => Ok(Self::VerifyCa),
            "verifyidentity" => Ok(Self::VerifyIdentity),
            _ => Err(BadUrl::TlsMode),
        }
    }
}

/// Drivers differ in case and separators: `ssl-mode`, `ssl_mode`, `sslMode`.
fn normalised(word: &str) -> String {
    word.to_lowercase().replace(['-', '_'], "")
}

/// Whether the `@` that ends the password lies beyond a `/`, `?` or `#`, where a URL's authority ends.
fn has_unencoded_password(text: &str) -> bool {
    let after_scheme = text.split_once("://").map_or("", |(_, rest)| rest);
    let Some(end) = after_scheme.find(['/', '?', '#']) else { return false };
    let (authority, rest) = after_scheme.split_at(end);
    let Some((before, after)) = rest.rsplit_once('@') else { return false };
    // `me:a/?=@db/shop` has a path and a parameter too, but no port.
    let port = authority.rsplit(['@', ']']).next().and_then(|host| host.split_once(':'));
    let is_address = port.is_none_or(|(_, port)| port.parse::<u16>().is_ok());
    let has_parameter = before.split_once('?').is_some_and(|(_, query)| query.contains('='));
    let in_parameter = is_address && rest.starts_with('/') && has_parameter;
    let in_schema = authority.contains('@') && rest.starts_with('/') && !after.contains(['/', ':']);
    !in_parameter && !in_schema
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_part_is_decoded_and_an_applications_parameters_are_ignored() {
        let url = " mariadb://m%40e:p%23s%2Fs@[::1]/my%20shop?charset=utf8mb4&sslMode=PREFERRED&reconnect=true\r\n";
        let url = DatabaseUrl::parse(url).unwrap();
        assert_eq!((url.user.as_deref(), url.password.as_deref()), (Some("m@e"), Some("p#s/s")));
        assert_eq!((&*url.host, &*url.address(), &*url.schema), ("::1", "[::1]:3306", "my shop"));
        assert_eq!(url.tls.mode(), Ok(Some(TlsMode::Preferred)));
    }

    #[test]
    fn a_password_that_cuts_the_url_short_is_told_to_be_encoded() {
        for password in
            ["se#cret", "se/cret", "se?cret", "123#cret", "123/cret", "/cret", "s@e/cret", "s@e?c=t", "a/?="]
        {
            let error = DatabaseUrl::parse(&format!("mysql://me:{password}@db:3306/shop")).err();
            assert_eq!(error, Some(BadUrl::UnencodedPassword), "{password}");
        }
    }

    #[test]
    fn an_at_sign_may_stand_in_a_password_a_schema_or_a_path() {
        for url in ["mysql://me:s@cret@db/shop", "mysql://me@db/sh@p", "mysql://me@db/shop?socket=/run/mysqld@a/sock"] {
            assert_eq!(DatabaseUrl::parse(url).map(|url| url.host), Ok("db".into()), "{url}");
        }
    }

    #[test]
    fn what_is_asked_of_tls_is_never_dropped() {
        let cases = [
            ("", Ok(None)),
            ("ssl-ca=ca.pem", Ok(Some(TlsMode::VerifyIdentity))),
            ("ssl-ca=ca.pem&ssl-mode=preferred", Ok(Some(TlsMode::VerifyCa))),
            ("ssl-cert=c.pem&ssl-key=k.pem", Ok(Some(TlsMode::Required))),
            ("ssl-ca=ca.pem&ssl-mode=disabled", Err(BadUrl::TlsMode)),
            ("useSSL=true", Err(BadUrl::TlsParameter)),
            ("ssl-cert=c.pem", Err(BadUrl::HalfIdentity)),
        ];
        for (query, mode) in cases {
            let url = DatabaseUrl::parse(&format!("mysql://me@db/shop?{query}"));
            assert_eq!(url.and_then(|url| url.tls.mode()), mode, "{query}");
        }
    }
}
