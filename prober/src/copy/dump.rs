//! Moving a schema from one server to another, by the database's own client programs.

use std::{fs, path::Path, process::Stdio, sync::LazyLock};

use anyhow::ensure;
use mapping::{DatabaseUrl, TlsMode};
use regex::bytes::Regex;
use tokio::{
    io::{self, AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::{ChildStdin, ChildStdout, Command},
};

use super::server::{Server, program};

/// One snapshot, with no lock on any table.
const DUMP_FLAGS: &str = "--single-transaction --skip-lock-tables --no-tablespaces --hex-blob --routines \
    --default-character-set=utf8mb4 --max-allowed-packet=1G";

/// The account that a view, trigger or routine runs as. The copy has only its own.
static DEFINER: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"^(/\*!50013 |/\*!50003 CREATE\*/ /\*!50017 |CREATE )DEFINER=`(?:[^`]|``)*`(?:@`(?:[^`]|``)*`)?")
        .expect("a fixed expression")
});

/// Copies the source's schema, and `more`, to the server at `url`.
pub async fn transfer(source: &DatabaseUrl, more: &[String], url: &str, server: &Server) -> anyhow::Result<()> {
    let (dumper, loader): (&[_], &[_]) = if server.is_mariadb {
        (&["mariadb-dump", "mysqldump"], &["mariadb", "mysql"])
    } else {
        (&["mysqldump"], &["mysql"])
    };
    let mut dump = client(dumper, source, &server.folder().join("source.cnf"), server.is_mariadb)?;
    dump.args(DUMP_FLAGS.split_whitespace()).args((!server.is_mariadb).then_some("--set-gtid-purged=OFF"));
    let mut dump = dump.args(["--databases", "--", &source.schema]).args(more).stdout(Stdio::piped()).spawn()?;
    let copy = DatabaseUrl::parse(&format!("{url}mysql"))?;
    let mut load = client(loader, &copy, &server.folder().join("copy.cnf"), server.is_mariadb)?;
    let mut load = load.args(["--max-allowed-packet=1G", "--binary-mode"]).stdin(Stdio::piped()).spawn()?;

    let piped = pipe(dump.stdout.take().expect("it is piped"), load.stdin.take().expect("it is piped")).await;
    let (dumped, loaded) = (dump.wait().await?, load.wait().await?);
    fs::remove_file(server.folder().join("source.cnf"))?;
    ensure!(loaded.success(), "the copy did not take the data; the line above says why");
    ensure!(
        dumped.success(),
        "the database could not be read; the line above says why. Give an account with more grants"
    );
    Ok(piped?)
}

/// A client program that reaches a server. The password goes in a file, where no other user can see it.
fn client(names: &[&str], url: &DatabaseUrl, file: &Path, is_mariadb: bool) -> anyhow::Result<Command> {
    let text = |path: &Path| path.display().to_string();
    let mut options = match &url.socket {
        Some(socket) => vec![("socket", socket.clone())],
        None => vec![("protocol", "tcp".into()), ("host", url.host.clone()), ("port", url.port.to_string())],
    };
    options.extend(url.user.clone().map(|user| ("user", user)));
    options.extend(url.password.clone().map(|password| ("password", password)));
    options.extend(url.tls.authority.as_deref().map(|file| ("ssl-ca", text(file))));
    options.extend(
        url.tls
            .identity
            .iter()
            .flat_map(|(certificate, key)| [("ssl-cert", text(certificate)), ("ssl-key", text(key))]),
    );
    options.extend(url.tls.mode()?.map(|mode| match (mode, is_mariadb) {
        (TlsMode::Disabled, true) => ("ssl", "0".into()),
        (TlsMode::Preferred | TlsMode::Required, true) => ("ssl", "1".into()),
        (TlsMode::VerifyCa | TlsMode::VerifyIdentity, true) => ("ssl-verify-server-cert", "1".into()),
        (TlsMode::Disabled, false) => ("ssl-mode", "DISABLED".into()),
        (TlsMode::Preferred, false) => ("ssl-mode", "PREFERRED".into()),
        (TlsMode::Required, false) => ("ssl-mode", "REQUIRED".into()),
        (TlsMode::VerifyCa, false) => ("ssl-mode", "VERIFY_CA".into()),
        (TlsMode::VerifyIdentity, false) => ("ssl-mode", "VERIFY_IDENTITY".into()),
    }));
    let escaped = |value: &str| value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    let lines: String = options.iter().map(|(name, value)| format!("{name}=\"{}\"\n", escaped(value))).collect();
    fs::write(file, format!("[client]\n{lines}"))?;
    let mut command = Command::new(program(names)?);
    command.arg(format!("--defaults-file={}", file.display())).stdin(Stdio::null()).kill_on_drop(true);
    Ok(command)
}

async fn pipe(dump: ChildStdout, mut load: ChildStdin) -> io::Result<()> {
    let (mut dump, mut line) = (BufReader::new(dump), Vec::new());
    while dump.read_until(b'\n', &mut line).await? > 0 {
        load.write_all(&DEFINER.replace(&line, &b"$1"[..])).await?;
        line.clear();
    }
    Ok(())
}
