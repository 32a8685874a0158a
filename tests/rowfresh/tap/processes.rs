//! `rowfresh tap` and `rowfresh serve` as processes, for tests to kill and stop.

use std::{
    net::{SocketAddr, TcpStream},
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};
use testkit::Database;

use super::Site;
use crate::rig::until;

/// A running `rowfresh`. It is killed when this is dropped.
pub struct Process {
    child: Child,
    command: Command,
    /// A port on which it listens once it has started.
    port: u16,
    /// The processes that have taken over from it, the latest last.
    heirs: Vec<Pid>,
}

impl Process {
    async fn start(arguments: &[&str], port: u16) -> Self {
        let mut command = rowfresh(arguments);
        let child = command.stderr(Stdio::null()).spawn().unwrap();
        let mut process = Self { child, command, port, heirs: Vec::new() };
        process.listening().await;
        process
    }

    async fn listening(&mut self) {
        until(async || {
            assert_eq!(self.child.try_wait().unwrap(), None, "{:?} has ended", self.command);
            TcpStream::connect(("127.0.0.1", self.port)).is_ok()
        })
        .await;
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.id(), signal).unwrap();
    }

    pub fn id(&self) -> Pid {
        self.heirs.last().copied().unwrap_or(Pid::from_child(&self.child))
    }

    /// Forgets a new process that has failed.
    pub fn fall_back(&mut self) {
        self.heirs.pop();
    }

    /// Starts an upgrade, and returns the old process once it has a child. Signals go to that from now on.
    pub async fn upgrade(&mut self) -> Pid {
        let line = |id: Pid| std::fs::read(format!("/proc/{id}/cmdline")).unwrap_or_default();
        let (old, first, own_line) = (self.id(), Pid::from_raw(self.child.id() as i32), line(self.id()));
        self.signal(Signal::USR2);
        until(async || {
            let ids =
                std::fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
            // If the old process has gone already, its child is known only by its command line, which names its port.
            let is_new = |id: &Pid| Some(*id) != first && !self.heirs.contains(id);
            let is_child =
                |id: &Pid| stat(*id, 1) == old.to_string() || (!own_line.is_empty() && line(*id) == own_line);
            let heir = ids.filter_map(Pid::from_raw).filter(is_new).filter(is_child).find(|id| is_running(*id));
            heir.inspect(|id| self.heirs.push(*id)).is_some()
        })
        .await;
        old
    }

    /// Sends a signal, and says whether the process then ended with success.
    pub async fn end(&mut self, signal: Signal) -> bool {
        self.signal(signal);
        until(async || self.child.try_wait().unwrap().is_some()).await;
        self.child.wait().unwrap().success()
    }

    /// Starts it again after it has ended.
    pub async fn start_again(&mut self) {
        self.child = self.command.spawn().unwrap();
        self.listening().await;
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.heirs.iter().filter(|id| is_running(**id)).for_each(|id| _ = kill_process(*id, Signal::KILL));
        let _ = (self.child.kill(), self.child.wait());
    }
}

/// A field of a process's `stat`, counted from its state. Empty if there is no such process.
fn stat(id: Pid, field: usize) -> String {
    let text = std::fs::read_to_string(format!("/proc/{id}/stat")).unwrap_or_default();
    text.rsplit(") ").next().and_then(|fields| fields.split(' ').nth(field)).unwrap_or_default().into()
}

pub fn is_running(id: Pid) -> bool {
    !["", "Z", "X"].contains(&&*stat(id, 0))
}

pub fn rowfresh(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rowfresh"));
    command.args(arguments);
    command
}

/// `rowfresh tap`.
pub struct SeparateTap {
    pub process: Process,
    pub port: u16,
    pub control: PathBuf,
    _folder: tempfile::TempDir,
}

impl SeparateTap {
    /// `flags` follow those that every tap needs.
    pub async fn start(url: &str, flags: &[&str]) -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), testkit::free_port());
        let (listen, control) = (format!("127.0.0.1:{port}"), folder.path().join("tap.sock"));
        let needed = ["tap", "--listen", &listen, "--database", url, "--control", control.to_str().unwrap()];
        Self { process: Process::start(&[&needed, flags].concat(), port).await, port, control, _folder: folder }
    }

    /// A site whose application uses this tap, and whose cache has attached to it.
    pub async fn site(&self, database: &Database, schema: &str, settings: &str) -> Site {
        let settings = format!("tap_control = {:?}\n{settings}", self.control);
        let site = Site::start_with_tap_on(self.port, database, schema, &settings, &[], false).await;
        site.until_attached(true).await;
        site
    }
}

impl Site {
    /// Starts `rowfresh serve` as a second node of the site, to which requests go from now on.
    pub async fn start_node(&mut self) -> (Process, tempfile::NamedTempFile) {
        let config = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&config, &self.config).unwrap();
        [self.address, self.admin] = [(); 2].map(|()| SocketAddr::from(([127, 0, 0, 1], testkit::free_port())));
        let (listen, admin) = (self.address.to_string(), self.admin.to_string());
        let arguments = ["serve", "--listen", &listen, "--admin", &admin, "--config", config.path().to_str().unwrap()];
        let node = Process::start(&arguments, self.admin.port()).await;
        self.until_attached(true).await;
        (node, config)
    }

    pub async fn until_attached(&self, attached: bool) {
        until(async || self.status().await["tap"]["attached"] == attached).await;
    }
}
