//! Opens connections to the server that a database URL names.

use std::path::Path;
use std::time::Duration;

use mapping::{DatabaseUrl, Tls, TlsMode};
use mysql_async::{ClientIdentity, Conn, Opts, OptsBuilder, SslOpts};

use crate::error::{self, Error};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// The protocol's own limit. An event may be larger than the server's `max_allowed_packet`.
const MAX_EVENT: usize = 1 << 30;
/// Run on every connection. Where the server's default is 0, a read would open a transaction that never ends.
const SESSION_SETTINGS: &str = "SET autocommit = 1";
/// mysql_async 0.37 skips the check of the host name only if rustls's error contains `NotValidForName`, which that
/// error no longer does. It does quote the name that was expected, and it arises only once the chain is verified.
const ANY_HOST_NAME: &str = "NotValidForName.invalid";

/// The ways to reach one server.
pub struct Connector {
    /// In the order in which they are tried. They differ only in their TLS settings.
    candidates: Vec<Opts>,
    address: String,
    /// The schema that the URL names.
    pub schema: String,
}

impl Connector {
    /// `authority` takes the place of the URL's `ssl-ca`.
    pub fn new(url: &str, authority: Option<&Path>) -> Result<Self, Error> {
        let mut url = DatabaseUrl::parse(url)?;
        url.tls.authority = authority.map(Path::to_owned).or(url.tls.authority);
        let plain = OptsBuilder::default()
            .ip_or_hostname(&url.host)
            .tcp_port(url.port)
            .socket(url.socket.as_ref())
            .prefer_socket(false)
            .user(url.user.as_ref())
            .pass(url.password.as_ref())
            .db_name(Some(&url.schema))
            .max_allowed_packet(Some(MAX_EVENT))
            .setup(vec![SESSION_SETTINGS]);
        let candidates =
            Vec::from_iter(tls_candidates(&url.tls)?.into_iter().map(|tls| plain.clone().ssl_opts(tls).into()));
        Ok(Self { candidates, address: url.address(), schema: url.schema })
    }

    /// The options that are tried last, which fit the most servers.
    pub fn fallback(&self) -> &Opts {
        self.candidates.last().expect("there is a candidate")
    }

    pub async fn connect(&self) -> Result<Conn, Error> {
        Ok(self.negotiate().await?.0)
    }

    /// Returns a connection, and the options that opened it.
    pub async fn negotiate(&self) -> Result<(Conn, Opts), Error> {
        let mut place = 0;
        let (cause, cure) = loop {
            let options = &self.candidates[place];
            match tokio::time::timeout(CONNECT_TIMEOUT, Conn::new(options.clone())).await {
                Ok(Ok(conn)) => return Ok((conn, options.clone())),
                // An error with a number is the server's answer to the login, so TLS was not in the way.
                Ok(Err(error)) if error::code(&error).is_none() && place + 1 < self.candidates.len() => place += 1,
                Ok(Err(error)) => break (error::cause(&error), cure(&error, options)),
                Err(_) => {
                    let cause = format!("no greeting in {CONNECT_TIMEOUT:?}");
                    break (cause, "check that this is MySQL's or MariaDB's port");
                }
            }
        };
        Err(Error::Connect { address: self.address.clone(), cause, cure })
    }
}

fn cure(error: &mysql_async::Error, options: &Opts) -> &'static str {
    match error::code(error) {
        Some(error::ACCESS_DENIED | error::ACCESS_DENIED_NO_PASSWORD) => {
            "check the user and password in the URL, and whether the account requires TLS"
        }
        Some(error::SCHEMA_ACCESS_DENIED | error::UNKNOWN_SCHEMA) => {
            "check the schema's name in the URL, and GRANT SELECT on it to this user"
        }
        Some(error::SECURE_TRANSPORT_REQUIRED) => {
            "add ?ssl-mode=verify_identity (or verify_ca, or required) to the URL"
        }
        Some(_) => "check the account and the server's log",
        None if options.ssl_opts().is_some() => "check the host, the port, and the server's TLS certificate",
        None => "check the host and port in the URL, and that the server is running",
    }
}

/// The TLS settings to try in turn, of which there is at least one. `None` is a plain connection.
fn tls_candidates(tls: &Tls) -> Result<Vec<Option<SslOpts>>, Error> {
    let mut verified = SslOpts::default().with_danger_tls_hostname_override(tls.server_name.clone());
    if let Some(authority) = &tls.authority {
        let authority = read_pem(authority, "authority")?;
        verified = verified.with_root_certs(vec![authority.into()]).with_disable_built_in_roots(true);
    }
    if let Some((certificate, key)) = &tls.identity {
        let (certificate, key) = (read_pem(certificate, "certificate")?, read_pem(key, "key")?);
        verified = verified.with_client_identity(Some(ClientIdentity::new(certificate.into(), key.into())));
    }
    let unverified = verified.clone().with_danger_accept_invalid_certs(true);
    Ok(match tls.mode()? {
        None | Some(TlsMode::Disabled) => vec![None],
        Some(TlsMode::Preferred) => vec![Some(unverified), None],
        Some(TlsMode::Required) => vec![Some(unverified)],
        // The true name goes first, for hosts that route connections by it.
        Some(TlsMode::VerifyCa) => {
            let true_name = verified.with_danger_skip_domain_validation(true);
            vec![Some(true_name.clone()), Some(true_name.with_danger_tls_hostname_override(Some(ANY_HOST_NAME)))]
        }
        Some(TlsMode::VerifyIdentity) => vec![Some(verified)],
    })
}

fn read_pem(path: &Path, what: &str) -> Result<Vec<u8>, Error> {
    std::fs::read(path).map_err(|error| Error::Url(format!("cannot read the TLS {what} {}: {error}", path.display())))
}
