//! Certificates and private keys in PEM files.

use std::path::Path;

use anyhow::{anyhow, ensure};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

use crate::files::read_secret;

/// Reads every certificate of a file, in order. A file with none is an error.
pub fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let text = read_secret(path, "certificates")?;
    let found: Vec<_> = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<_, _>>().unwrap_or_default();
    ensure!(!found.is_empty(), "{} holds no certificate that can be read; give a PEM file", path.display());
    Ok(found)
}

/// Reads the first private key of a file. An error never repeats the file's text.
pub fn private_key(path: &Path) -> anyhow::Result<PrivateKeyDer<'static>> {
    let key = PrivateKeyDer::from_pem_slice(read_secret(path, "TLS key")?.as_bytes());
    key.map_err(|_| anyhow!("{} holds no private key; give an unencrypted PEM file", path.display()))
}
