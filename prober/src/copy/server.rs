//! A database server in a temporary folder, on loopback.

use std::{
    env, fs,
    net::TcpListener,
    os::unix::fs::{PermissionsExt, chown},
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::staging::connection::Connection;

/// The user and group `nobody`, as whom root runs the server.
const NOBODY: u32 = 65_534;
const PATIENCE: Duration = Duration::from_secs(300);
/// The data is thrown away, so nothing need reach the disk.
const FLAGS: &str = "--bind-address=127.0.0.1 --skip-name-resolve --skip-log-bin --max-allowed-packet=1G \
    --innodb-flush-log-at-trx-commit=0 --innodb-doublewrite=0 --event-scheduler=OFF --loose-mysqlx=OFF";

pub struct Server {
    pub is_mariadb: bool,
    port: u16,
    folder: TempDir,
    /// The server, or the program that is making its files.
    running: Option<Child>,
}

/// The first of some programs that is on the `PATH`, or where Debian keeps servers.
pub fn program(names: &[&str]) -> anyhow::Result<PathBuf> {
    let folders =
        Vec::from_iter(env::split_paths(&env::var_os("PATH").unwrap_or_default()).chain(["/usr/sbin".into()]));
    let found =
        names.iter().flat_map(|name| folders.iter().map(move |folder| folder.join(name))).find(|path| path.is_file());
    found.with_context(|| format!("{} is not installed here; install the database's server and client", names[0]))
}

impl Server {
    pub fn new(is_mariadb: bool, port: u16) -> anyhow::Result<Self> {
        TcpListener::bind(("127.0.0.1", port))
            .with_context(|| format!("cannot use port {port}; give --port a free one"))?;
        let folder =
            tempfile::Builder::new().prefix("rowfresh-copy-").permissions(PermissionsExt::from_mode(0o700)).tempdir();
        let folder = folder.context("cannot make a temporary folder; set TMPDIR to one with room for the database")?;
        if is_root() {
            chown(&folder, Some(NOBODY), Some(NOBODY))?;
        }
        Ok(Self { is_mariadb, port, folder, running: None })
    }

    /// A folder that no other user can read.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Returns once it answers, with the URL of its one account, up to the schema's name.
    pub async fn start(&mut self, flags: &[String]) -> anyhow::Result<String> {
        let server = program(if self.is_mariadb { &["mariadbd", "mysqld"] } else { &["mysqld"] })?;
        let in_folder = |flag: &str, name: &str| format!("--{flag}={}", self.folder().join(name).display());
        let [data, socket, init, files] =
            [("datadir", "data"), ("socket", "socket"), ("init-file", "init.sql"), ("secure-file-priv", "data")]
                .map(|(flag, name)| in_folder(flag, name));
        // Without `--force`, MariaDB's installer gives up on a host that cannot look up its own name.
        let mut install = match self.is_mariadb {
            true => self.command(
                &program(&["mariadb-install-db", "mysql_install_db"])?,
                &[&data, "--skip-test-db", "--force"],
            )?,
            false => self.command(&server, &[&data, "--initialize-insecure"])?,
        };
        install.args(flags.iter().filter(|flag| flag.starts_with("--lower_case")));
        ensure!(
            self.running.insert(install.spawn()?).wait().await?.success(),
            "cannot make the copy's server: {}",
            self.last_words()
        );

        let (account, password) = ("staging@'127.0.0.1'", format!("{:032x}", rand::random::<u128>()));
        let grant = format!("CREATE USER {account} IDENTIFIED BY '{password}';\nGRANT ALL ON *.* TO {account};\n");
        fs::write(self.folder().join("init.sql"), grant)?;
        fs::set_permissions(self.folder().join("init.sql"), PermissionsExt::from_mode(0o644))?;
        let mut serve = self.command(&server, &[&data, &socket, &init, &files, &format!("--port={}", self.port)])?;
        self.running = Some(serve.args(FLAGS.split_whitespace()).args(flags).spawn()?);
        let url = format!("mysql://staging:{password}@127.0.0.1:{}/", self.port);
        let answers = async {
            while Connection::open(&format!("{url}mysql")).await.is_err() {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        tokio::select! {
            answered = tokio::time::timeout(PATIENCE, answers) => answered.context("the copy's server does not answer")?,
            error = self.ended() => return Err(error.context("the copy's server did not start")),
        }
        Ok(url)
    }

    /// Waits until it ends by itself, and says why it did.
    pub async fn ended(&mut self) -> anyhow::Error {
        if let Some(running) = &mut self.running {
            let _ = running.wait().await;
        }
        anyhow!(self.last_words())
    }

    pub async fn remove(mut self) -> anyhow::Result<()> {
        // The installer is a script, whose own server is in its group.
        if let Some(group) =
            self.running.as_ref().and_then(Child::id).and_then(|id| rustix::process::Pid::from_raw(id as i32))
        {
            rustix::process::kill_process_group(group, rustix::process::Signal::KILL)?;
        }
        self.ended().await;
        let path = self.folder().to_owned();
        self.folder.close().with_context(|| format!("cannot remove {}; remove it yourself", path.display()))
    }

    fn command(&self, program: &Path, arguments: &[&str]) -> anyhow::Result<Command> {
        let (mut command, log) = (Command::new(program), fs::File::create(self.folder().join("log"))?);
        command.arg("--no-defaults").args(arguments).current_dir(self.folder()).env("TMPDIR", self.folder());
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).process_group(0).kill_on_drop(true);
        if is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        Ok(command)
    }

    /// The errors in its log, or else its last lines.
    fn last_words(&self) -> String {
        let log = fs::read_to_string(self.folder().join("log")).unwrap_or_default();
        let errors = Vec::from_iter(log.lines().filter(|line| line.to_lowercase().contains("error")).take(5));
        let last = Vec::from_iter(log.lines().skip(log.lines().count().saturating_sub(10)));
        let said = if errors.is_empty() { last } else { errors };
        if said.is_empty() { "it said nothing".into() } else { said.join("\n") }
    }
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}
