//! The database URL as sqlx's options.

use mapping::{BadUrl, DatabaseUrl, TlsMode};
use sqlx::mysql::{MySqlConnectOptions, MySqlSslMode};

/// The options that reach the server of `url`. A URL that says nothing of TLS gets it if the server offers it.
pub fn connect_options(url: &DatabaseUrl) -> Result<MySqlConnectOptions, BadUrl> {
    let mode = match url.tls.mode()? {
        Some(TlsMode::Disabled) => MySqlSslMode::Disabled,
        Some(TlsMode::Preferred) | None => MySqlSslMode::Preferred,
        Some(TlsMode::Required) => MySqlSslMode::Required,
        Some(TlsMode::VerifyCa) => MySqlSslMode::VerifyCa,
        Some(TlsMode::VerifyIdentity) => MySqlSslMode::VerifyIdentity,
    };
    let mut options = MySqlConnectOptions::new().host(&url.host).port(url.port).database(&url.schema).ssl_mode(mode);
    if let Some(socket) = &url.socket {
        options = options.socket(socket);
    }
    if let Some(user) = &url.user {
        options = options.username(user);
    }
    if let Some(password) = &url.password {
        options = options.password(password);
    }
    if let Some(authority) = &url.tls.authority {
        options = options.ssl_ca(authority);
    }
    if let Some((certificate, key)) = &url.tls.identity {
        options = options.ssl_client_cert(certificate).ssl_client_key(key);
    }
    if let Some(name) = &url.tls.server_name {
        options = options.tls_sni_servername(name);
    }
    Ok(options)
}
