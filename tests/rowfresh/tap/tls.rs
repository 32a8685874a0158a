//! Clients that ask for TLS.

use std::process::Command;

use mysql_async::{Conn, OptsBuilder, SslOpts, prelude::Queryable};
use serde_json::json;
use testkit::{Database, Flavor, PASSWORD, USER};

use super::{
    NO_CHECKS, Site, output_of,
    processes::{SeparateTap, rowfresh},
    read,
};

const READ_77: &str = "SELECT id FROM item WHERE id = 77 AND price";

/// A self-signed certificate for 127.0.0.1, and its key, in files.
pub struct Certificate {
    path: String,
    key: String,
    _folder: tempfile::TempDir,
}

impl Certificate {
    pub fn new() -> Self {
        let (folder, made) =
            (tempfile::tempdir().unwrap(), rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
        let [path, key] = [("cert", made.cert.pem()), ("key", made.signing_key.serialize_pem())].map(|(name, pem)| {
            std::fs::write(folder.path().join(name), pem).unwrap();
            folder.path().join(name).display().to_string()
        });
        Self { path, key, _folder: folder }
    }

    /// A server that presents it.
    pub fn database(&self) -> Database {
        Database::start_with(&[&format!("--ssl-cert={}", self.path), &format!("--ssl-key={}", self.key)])
    }

    /// The options of a client that trusts it alone.
    fn trusted(&self) -> SslOpts {
        SslOpts::default()
            .with_root_certs(vec![std::path::PathBuf::from(&self.path).into()])
            .with_disable_built_in_roots(true)
    }
}

/// The server's own command-line client with its default TLS settings, to run a script through the site's tap.
pub fn client(database: &Database, site: &Site, script: &str) -> Command {
    let mut client = database.flavor().client();
    client.args(["-N", "-h127.0.0.1", &format!("-P{}", site.tapped.tcp_port()), "-u", USER, "-e", script]);
    client.arg(site.tapped.db_name().unwrap()).env("MYSQL_PWD", PASSWORD);
    client
}

fn unverified() -> SslOpts {
    SslOpts::default().with_danger_accept_invalid_certs(true)
}

async fn connect(site: &Site, tls: SslOpts) -> mysql_async::Result<Conn> {
    Conn::new(OptsBuilder::from_opts(site.tapped.clone()).ssl_opts(tls)).await
}

/// Whether the database sees the connection as encrypted.
async fn is_encrypted(connection: &mut Conn) -> bool {
    let (_, cipher): (String, String) = connection.query_first("SHOW STATUS LIKE 'Ssl_cipher'").await.unwrap().unwrap();
    !cipher.is_empty()
}

#[tokio::test]
async fn a_connection_is_encrypted_on_both_legs_or_on_neither_and_is_followed() {
    let certificate = Certificate::new();
    let database = certificate.database();
    let site = Site::start_on(&database, "tls_followed", NO_CHECKS, &[], false).await;
    assert!(!is_encrypted(&mut Conn::new(site.tapped.clone()).await.unwrap()).await);
    site.follows("encrypted", async {
        let mut connection = connect(&site, unverified()).await.unwrap();
        assert!(is_encrypted(&mut connection).await);
        let long = "0123456789".repeat(90_000);
        let echoed: Option<String> =
            connection.exec_first("SELECT ? FROM item WHERE id = 77 AND price", (&long,)).await.unwrap();
        assert!(echoed == Some(long));
    })
    .await;
}

#[tokio::test]
async fn the_current_command_line_clients_are_followed_with_their_default_tls() {
    for flavor in [Flavor::MySql, Flavor::MariaDbNext] {
        // Both servers make a certificate of their own, and MySQL has not cached this account's password.
        let database = Database::start_flavor(flavor, &[]);
        let site = Site::start_on(&database, "tls_default", NO_CHECKS, &[], false).await;
        site.follows("default client", async {
            database.sql("FLUSH NO_WRITE_TO_BINLOG PRIVILEGES");
            let printed =
                output_of(client(&database, &site, &format!("{READ_77}; SHOW STATUS LIKE 'Ssl_version'"))).await;
            assert!(printed.starts_with("77\nSsl_version\tTLS"), "{flavor:?}: {printed}");
        })
        .await;
    }
}

#[tokio::test]
async fn the_first_login_with_caching_sha2_password_works_with_tls_and_without() {
    let database = Database::start_flavor(Flavor::MySql, &[]);
    database.sql(&format!(
        "CREATE USER first IDENTIFIED WITH caching_sha2_password BY '{PASSWORD}'; GRANT SELECT ON *.* TO first"
    ));
    let site = Site::start_on(&database, "tls_first", NO_CHECKS, &[], false).await;
    for tls in [Some(unverified()), None] {
        site.follows(&format!("{:?}", tls.is_some()), async {
            // This empties the server's cache of passwords.
            database.sql("FLUSH NO_WRITE_TO_BINLOG PRIVILEGES");
            let options = OptsBuilder::from_opts(site.tapped.clone()).user(Some("first")).ssl_opts(tls.clone());
            Conn::new(options).await.unwrap().query_drop(READ_77).await.unwrap();
        })
        .await;
    }
}

#[tokio::test]
async fn a_client_that_verifies_its_server_needs_the_tap_to_have_a_certificate_that_it_trusts() {
    let (servers, taps) = (Certificate::new(), Certificate::new());
    let database = servers.database();
    let site = Site::start_on(&database, "tls_refused", NO_CHECKS, &[], false).await;
    assert!(connect(&site, servers.trusted()).await.is_err());
    drop(site);

    let url = format!("{}?ssl-mode=verify_identity&ssl-ca={}", database.url("tls_trusted"), servers.path);
    let tap = SeparateTap::start(&url, &["--tls-certificate", &taps.path, "--tls-key", &taps.key]).await;
    let site = tap.site(&database, "tls_trusted", NO_CHECKS).await;
    site.follows("verifying", async {
        connect(&site, taps.trusted()).await.unwrap().query_drop(READ_77).await.unwrap()
    })
    .await;
}

#[tokio::test]
async fn the_tap_never_vouches_for_a_database_that_fails_its_verification() {
    let [servers, taps, strangers] = [(); 3].map(|()| Certificate::new());
    let database = servers.database();
    let url = format!("{}?ssl-mode=verify_ca&ssl-ca={}", database.url("tls_stranger"), strangers.path);
    let tap = SeparateTap::start(&url, &["--tls-certificate", &taps.path, "--tls-key", &taps.key]).await;
    let site = tap.site(&database, "tls_stranger", NO_CHECKS).await;
    assert!(connect(&site, taps.trusted()).await.is_err());
    // TLS passes through instead, so each client judges the database's certificate for itself.
    site.during_fill(&read(1, "unread"), async {
        assert!(is_encrypted(&mut connect(&site, servers.trusted()).await.unwrap()).await)
    })
    .await;
    assert_eq!(site.status().await["tap"]["fallbacks"], json!({"tap-tls": 1}));
}

#[test]
fn a_tap_with_a_certificate_refuses_to_start_unless_it_verifies_a_remote_database() {
    let (taps, folder) = (Certificate::new(), tempfile::tempdir().unwrap());
    // The tap connects to its database only for a client, and here it never listens for one.
    let mut tap = rowfresh(&["tap", "--listen", "127.0.0.1:0", "--database", "mysql://database.invalid/app"]);
    tap.arg("--control").arg(folder.path().join("tap.sock")).args([
        "--tls-certificate",
        &taps.path,
        "--tls-key",
        &taps.key,
    ]);
    let output = tap.output().unwrap();
    assert!(
        !output.status.success() && String::from_utf8_lossy(&output.stderr).contains("ssl-mode=verify_ca"),
        "{output:?}"
    );
}
