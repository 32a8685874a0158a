"""A private MariaDB and the processes of one site, all on loopback and kept in one folder."""

import getpass
import os
import shutil
import socket
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar, NamedTuple

HERE = Path(__file__).resolve().parent
COPIES = {"live": 1, "staging": 2}


def program(*names: str) -> str:
    for name in names:
        if found := shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"])):
            return found
    raise SystemExit(f"{names[0]} is not installed; start the lab with ./dev lab")


class Stack:
    """The database listens on `port`, the live site on `port + 1`, and staging on `port + 2`."""

    def __init__(self, home: Path, port: int) -> None:
        self.home, self.port = home, port
        self.children: list[subprocess.Popen[bytes]] = []

    def spawn(self, name: str, port: int | None, *command: str | Path, env: Mapping[str, str] | None = None) -> None:
        """Starts a process, and returns once something listens on its port."""
        log = self.home / f"{name}.out"
        if port and listens(port):
            raise SystemExit(f"port {port} is in use; give another --port")
        with log.open("ab") as output:
            child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=env)
        self.children.append(child)
        deadline = time.monotonic() + 120
        while port and not listens(port):
            if child.poll() is not None or time.monotonic() > deadline:
                raise SystemExit(f"{name} did not start:\n{log.read_text()}")
            time.sleep(0.1)

    def stop(self) -> None:
        for child in reversed(self.children):
            child.terminate()
            child.wait()

    def url(self, copy: str) -> str:
        return f"mysql://lab:lab@127.0.0.1:{self.port}/{copy}"

    def client(self, name: str, *arguments: str, feed: bytes = b"") -> bytes:
        command = [program(name), "--no-defaults", "-uroot", f"--socket={self.home}/db.sock", *arguments]
        return subprocess.run(command, input=feed, stdout=subprocess.PIPE, check=True).stdout

    def sql(self, statements: str) -> None:
        self.client("mariadb", feed=statements.encode())

    def copy_staging_to_live(self) -> None:
        self.client("mariadb", "live", feed=self.client("mariadb-dump", "--hex-blob", "staging"))

    def start_database(self) -> None:
        common = ["--no-defaults", f"--datadir={self.home}/db", f"--tmpdir={self.home}", f"--user={getpass.getuser()}"]
        install = [program("mariadb-install-db"), *common, "--auth-root-authentication-method=normal", "--skip-test-db"]
        subprocess.run(install, stdout=subprocess.DEVNULL, check=True)
        self.spawn(
            "db", self.port, program("mariadbd"), *common, "--bind-address=127.0.0.1", f"--port={self.port}",
            f"--socket={self.home}/db.sock", "--log-bin=binlog", "--server-id=1", "--binlog-format=ROW",
            "--character-set-server=utf8mb4", "--skip-name-resolve",
        )  # fmt: skip
        self.sql(
            "CREATE USER lab@'127.0.0.1' IDENTIFIED BY 'lab'; GRANT ALL ON *.* TO lab@'127.0.0.1';"
            "CREATE DATABASE staging; CREATE DATABASE live"
        )


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Journey(NamedTuple):
    """A form that some visitors send. `{n}` stands for a user's number, from 1 to 3."""

    page: str
    having: str
    """The name of a field that tells the form from the page's others."""
    fields: dict[str, str]
    shows: str
    """What the page that it leads to must hold."""


class Site(ABC):
    """An application that runs twice: as staging, and as a live site that has moved on since.

    Each copy writes `COPY.access.log` in the combined format.
    """

    login: Path
    """The prober's login file."""
    noise = ""
    """A regular expression for what differs between two right pages, such as a token."""
    consent: tuple[str, ...] = ()
    """The prober's flags by which the site's owner allows more to be shared."""
    journeys: ClassVar[dict[str, Journey]] = {}
    """`login` and `form`, where the site has them."""

    def __init__(self, stack: Stack) -> None:
        self.stack = stack

    @abstractmethod
    def start(self, live_database_port: int) -> None:
        """Fills both copies and serves them. Only the live copy's web requests use the given port."""

    @abstractmethod
    def ask(self, copy: str, *arguments: str) -> list[str]:
        """Runs the site's own script: `pages`, `writes`, `write NAME`, or `cookies` for those of a new session."""
