//! Ends a client's TLS, and opens the tap's own to the database.
//!
//! A connection is encrypted on both legs or on neither. So nothing that a client meant to protect travels in the
//! clear, and the server sees the same kind of login as the client makes, which `caching_sha2_password` relies on.

#![expect(deprecated, reason = "ring has no post-quantum key exchange, but builds with a C compiler alone")]

use std::{
    io::{self, Write},
    net::{IpAddr, TcpStream},
    sync::Arc,
    time::{Duration, Instant},
};

use mapping::{DatabaseUrl, TlsMode};
use parking_lot::Mutex;
use rustls::{
    ClientConfig, ClientConnection, Connection, DigitallySignedStruct, RootCertStore, ServerConfig, ServerConnection,
    SignatureScheme,
    client::{
        Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{WebPkiSupportedAlgorithms, ring, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime},
    server::ParsedCertificate,
};

use super::leg::read_packet;
use crate::tap::{error::Error, protocol::TLS_REQUEST_LENGTH};

/// How long encrypted connections pass through unread, after the tap has failed to make its own.
const RETRY: Duration = Duration::from_secs(600);

/// What the tap does when a client asks for TLS.
#[derive(Clone, Default)]
pub enum ClientTls {
    /// Ends it with a certificate made at start-up, which serves clients that do not verify the server.
    #[default]
    SelfSigned,
    /// Ends it with the operator's certificate.
    Certificate(Arc<ServerConfig>),
    /// Leaves it to the database, and so cannot read the connection.
    Passthrough,
}

/// Makes the TLS sessions of both legs.
pub struct Terminator {
    towards_clients: Arc<ServerConfig>,
    towards_database: Arc<ClientConfig>,
    database: ServerName<'static>,
    trial: Mutex<Trial>,
}

/// Whether the tap can make a TLS connection to the database.
#[derive(Clone, Copy)]
enum Trial {
    Due,
    Passed,
    Failed(Instant),
}

impl Terminator {
    /// `None` for [`ClientTls::Passthrough`].
    pub fn new(tls: ClientTls, database: &DatabaseUrl) -> Result<Option<Self>, Error> {
        let (host, verifier) = (&database.host, Arc::new(Verifier::new(database)?));
        let is_local = host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback());
        let mut towards_clients = match tls {
            ClientTls::Passthrough => return Ok(None),
            ClientTls::SelfSigned => self_signed()?,
            // A client that verifies the tap would take that for proof of the database.
            ClientTls::Certificate(_) if verifier.authorities.is_none() && !is_local => {
                return Err(Error::UnverifiedDatabase);
            }
            ClientTls::Certificate(config) => Arc::unwrap_or_clone(config),
        };
        (towards_clients.alpn_protocols, towards_clients.send_tls13_tickets) = (Vec::new(), 0);
        let mut towards_database =
            ClientConfig::builder().dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth();
        towards_database.resumption = Resumption::disabled();
        let name = database.tls.server_name.as_ref().unwrap_or(host);
        Ok(Some(Self {
            towards_clients: towards_clients.into(),
            towards_database: towards_database.into(),
            database: ServerName::try_from(name.to_owned()).map_err(Error::tls)?,
            trial: Mutex::new(Trial::Due),
        }))
    }

    /// Whether the tap can make its own TLS connection. That is tried on a spare one, since a client's connection
    /// cannot be handed back to the database once a handshake has failed on it. `start` is the client's request for TLS.
    pub fn suits_database(&self, open: impl FnOnce() -> io::Result<TcpStream>, start: &[u8]) -> bool {
        let mut trial = self.trial.lock();
        match *trial {
            Trial::Passed => return true,
            Trial::Failed(at) if at.elapsed() < RETRY => return false,
            Trial::Failed(_) | Trial::Due => {}
        }
        let tried = open().and_then(|spare| read_packet(&spare).and_then(|_| self.handshake(&spare, start)));
        if let Err(error) = &tried {
            tracing::warn!(
                "the tap cannot make its own TLS connection to the database ({error}), so encrypted connections pass \
                 unread; check that the server has TLS 1.2 with ECDHE, and the ssl-mode and ssl-ca of --database"
            );
        }
        *trial = if tried.is_ok() { Trial::Passed } else { Trial::Failed(Instant::now()) };
        tried.is_ok()
    }

    /// Passes on the request for TLS that `start` begins with, and makes the handshake in the client's place.
    pub fn connect(&self, database: &TcpStream, start: &[u8]) -> io::Result<Connection> {
        self.handshake(database, start).inspect_err(|_| *self.trial.lock() = Trial::Due)
    }

    /// Makes the handshake with a client. What follows the request for TLS in `start` is the beginning of it.
    pub fn accept(&self, client: &TcpStream, start: &[u8]) -> io::Result<Connection> {
        let mut session = ServerConnection::new(self.towards_clients.clone()).map_err(io::Error::other)?;
        let mut early = &start[TLS_REQUEST_LENGTH..];
        while !early.is_empty() && session.read_tls(&mut early)? > 0 {}
        session.process_new_packets().map_err(io::Error::other)?;
        complete(session.into(), client)
    }

    fn handshake(&self, mut database: &TcpStream, start: &[u8]) -> io::Result<Connection> {
        database.write_all(&start[..TLS_REQUEST_LENGTH])?;
        let session = ClientConnection::new(self.towards_database.clone(), self.database.clone());
        complete(session.map_err(io::Error::other)?.into(), database)
    }
}

fn complete(mut session: Connection, mut socket: &TcpStream) -> io::Result<Connection> {
    while session.is_handshaking() || session.wants_write() {
        session.complete_io(&mut socket)?;
    }
    Ok(session)
}

fn self_signed() -> Result<ServerConfig, Error> {
    let made = rcgen::generate_simple_self_signed(["rowfresh-tap.invalid".into()]).map_err(Error::tls)?;
    let key = PrivateKeyDer::Pkcs8(made.signing_key.serialize_der().into());
    ServerConfig::builder().with_no_client_auth().with_single_cert(vec![made.cert.into()], key).map_err(Error::tls)
}

/// Verifies the database's certificate as far as its URL asks for.
#[derive(Debug)]
struct Verifier {
    /// `None` accepts any certificate, as a client that only prefers or requires TLS does.
    authorities: Option<RootCertStore>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    fn new(database: &DatabaseUrl) -> Result<Self, Error> {
        let mode = database.tls.mode().map_err(Error::tls)?;
        let verifies = matches!(mode, Some(TlsMode::VerifyCa | TlsMode::VerifyIdentity));
        Ok(Self {
            authorities: verifies
                .then(|| crate::tls::authorities(database.tls.authority.as_deref()))
                .transpose()
                .map_err(|error| Error::Tls(error.into()))?,
            checks_name: mode == Some(TlsMode::VerifyIdentity),
            algorithms: ring::default_provider().signature_verification_algorithms,
        })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(authorities) = &self.authorities {
            let parsed = ParsedCertificate::try_from(certificate)?;
            verify_server_cert_signed_by_trust_anchor(&parsed, authorities, intermediates, now, self.algorithms.all)?;
            if self.checks_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.if_verifying(|| verify_tls12_signature(message, certificate, signature, &self.algorithms))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.if_verifying(|| verify_tls13_signature(message, certificate, signature, &self.algorithms))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

impl Verifier {
    /// The signature of a certificate that nobody vouches for proves nothing, and some that servers make for
    /// themselves are of a version that cannot be parsed.
    fn if_verifying(
        &self,
        verify: impl FnOnce() -> Result<HandshakeSignatureValid, rustls::Error>,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        if self.authorities.is_some() { verify() } else { Ok(HandshakeSignatureValid::assertion()) }
    }
}
