//! TLS towards visitors and towards the origin.

#![expect(deprecated, reason = "ring has no post-quantum key exchange, but builds with a C compiler alone")]

use std::{path::Path, sync::Arc};

use anyhow::Context;
use inputs::pem::{certificates, private_key};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

pub fn acceptor(certificate: &Path, key: &Path) -> anyhow::Result<TlsAcceptor> {
    let key = private_key(key)?;
    let tls = ServerConfig::builder().with_no_client_auth().with_single_cert(certificates(certificate)?, key);
    let mut tls = tls.context("cannot use the TLS certificate; check that the key is its own")?;
    tls.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Arc::new(tls).into())
}

/// Trusts the authorities in the file, or else the system's, which are read only if `needed`.
pub fn client(authorities: Option<&Path>, needed: bool) -> anyhow::Result<ClientConfig> {
    let roots = if needed || authorities.is_some() { self::authorities(authorities)? } else { RootCertStore::empty() };
    Ok(ClientConfig::builder().with_root_certificates(roots).with_no_client_auth())
}

/// The authorities in the file, or else the system's.
pub fn authorities(file: Option<&Path>) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match file {
        Some(path) => certificates(path)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    Ok(roots)
}
