//! The pass-through: bytes go from one socket to the other unchanged, and an observer is shown them on the way.
//!
//! Each direction has a thread of its own. A blocked read wakes sooner than a task does, and the application's queries
//! never queue behind the cache's own work. The database's `max_connections` bounds the threads.

mod leg;
mod tls;

use std::{
    io::{self, Read},
    net::{Shutdown, TcpStream},
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    thread,
    time::Duration,
};

use mapping::DatabaseUrl;
use parking_lot::Mutex;
use tokio::{net::TcpListener, sync::oneshot, task::JoinSet};

pub use self::tls::ClientTls;
use self::{
    leg::{Leg, read_packet},
    tls::Terminator,
};
use super::{
    error::Error,
    event::{Reporter, Subscriber},
    protocol::{Observer, TLS_REQUEST_LENGTH, is_tls_request},
};

const BUFFER: usize = 16 << 10;
/// The longest that either side may be silent before the client's login has begun.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(60);

/// Carries the application's connections to one database.
pub struct Relay {
    host: String,
    port: u16,
    /// `None` if encrypted connections pass as they are.
    terminator: Option<Terminator>,
}

/// Ends a connection when it is dropped. Its threads follow.
struct HangUp(Arc<TcpStream>);

impl Drop for HangUp {
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

impl Relay {
    /// A relay to the host and port of a URL, whose TLS settings say how the database's certificate is verified.
    pub fn new(database: &DatabaseUrl, tls: ClientTls) -> Result<Self, Error> {
        if database.socket.is_some() {
            return Err(Error::DatabaseSocket);
        }
        Ok(Self { terminator: Terminator::new(tls, database)?, ..Self::passthrough(&database.host, database.port) })
    }

    /// A relay that leaves TLS to the database.
    pub fn passthrough(host: &str, port: u16) -> Self {
        Self { host: host.into(), port, terminator: None }
    }

    /// Relays each connection to `listener` until `stop`, and returns once the last has ended. Dropping the future
    /// ends them all.
    pub(super) async fn serve(self, listener: TcpListener, subscriber: Arc<dyn Subscriber>, stop: impl Future) {
        if let Ok(address) = listener.local_addr() {
            tracing::info!("the tap is on {address}; point the application's database connections at it");
            if !address.ip().is_loopback() {
                tracing::warn!("whoever reaches {address} reaches the database as if from this host; firewall it");
            }
        }
        let (relay, mut connections, mut stop) = (Arc::new(self), JoinSet::new(), std::pin::pin!(stop));
        loop {
            let accepted = tokio::select! {
                accepted = listener.accept() => accepted,
                Some(_) = connections.join_next() => continue,
                _ = &mut stop => break,
            };
            match accepted.and_then(|(client, _)| relay.clone().start(client.into_std()?, subscriber.clone())) {
                Ok(ended) => drop(connections.spawn(ended)),
                Err(error) => {
                    tracing::warn!(%error, "the tap cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(listener);
        connections.join_all().await;
    }

    /// Starts a connection's first thread. The future waits for the connection's end, and hangs up if it is dropped.
    fn start(
        self: Arc<Self>,
        client: TcpStream,
        subscriber: Arc<dyn Subscriber>,
    ) -> io::Result<impl Future<Output = ()> + use<>> {
        client.set_nonblocking(false)?;
        let (client, (running, ended)) = (Arc::new(client), oneshot::channel::<()>());
        let (hang_up, observer) = (HangUp(client.clone()), Mutex::new(Observer::new(Reporter::open(subscriber))));
        thread::Builder::new().name("tap".into()).spawn(move || {
            if let Err(error) = self.carry(&client, &observer) {
                tracing::warn!("{error}");
            }
            drop(running);
        })?;
        Ok(async move { drop((ended.await, hang_up)) })
    }

    /// Relays one connection to its end.
    fn carry(&self, client: &TcpStream, observer: &Mutex<Observer>) -> Result<(), Failure> {
        let server = self.connect().map_err(Failure::Database)?;
        let (mut client, mut server) = (Leg::new(client), Leg::new(&server));
        let greeting = read_packet(server.socket).map_err(Failure::Database)?;
        observe(observer, Observer::server_sent, &greeting);
        // A health check leaves without a word, and so does a client that the server has refused.
        let Ok(start) = greet(&client, &greeting) else { return Ok(()) };
        let terminator = self.terminator.as_ref().filter(|_| is_tls_request(&start));
        match terminator.filter(|terminator| terminator.suits_database(|| self.connect(), &start)) {
            Some(terminator) => {
                server.encrypt(terminator.connect(server.socket, &start).map_err(Failure::DatabaseTls)?);
                client.encrypt(terminator.accept(client.socket, &start).map_err(Failure::ClientTls)?);
                observer.lock().expect_decrypted();
            }
            None => {
                observe(observer, Observer::client_sent, &start);
                server.write_all(&start).map_err(Failure::Database)?;
            }
        }
        [&client, &server].iter().try_for_each(|leg| leg.socket.set_read_timeout(None)).map_err(Failure::Resources)?;
        thread::scope(|scope| {
            let upwards = || copy(&client, &server, |bytes| observe(observer, Observer::client_sent, bytes));
            thread::Builder::new().name("tap".into()).spawn_scoped(scope, upwards).map_err(Failure::Resources)?;
            // The server hangs up once it has read the client's end, and its last bytes are still delivered.
            copy(&server, &client, |bytes| observe(observer, Observer::server_sent, bytes));
            let _ = (client.socket.shutdown(Shutdown::Both), server.socket.shutdown(Shutdown::Both));
            Ok(())
        })
    }

    fn connect(&self) -> io::Result<TcpStream> {
        let server = TcpStream::connect((&*self.host, self.port))?;
        prepare(&server)?;
        Ok(server)
    }
}

/// Why a connection ended before the client could log in.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("the tap cannot reach the database: {0}")]
    Database(io::Error),
    #[error("the tap's TLS handshake with the database failed: {0}")]
    DatabaseTls(io::Error),
    #[error(
        "a client's TLS handshake with the tap failed: {0}; if it verifies the server, give the tap a certificate that \
         it trusts, or let TLS pass through (docs/tap.md)"
    )]
    ClientTls(io::Error),
    #[error("the tap cannot relay a connection: {0}")]
    Resources(io::Error),
}

fn prepare(socket: &TcpStream) -> io::Result<()> {
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(HANDSHAKE_TIMEOUT))
}

/// Passes the server's greeting on, and returns enough of the client's answer to tell whether it asks for TLS.
fn greet(client: &Leg, greeting: &[u8]) -> io::Result<Vec<u8>> {
    prepare(client.socket)?;
    client.write_all(greeting)?;
    let (mut socket, mut start, mut buffer) = (client.socket, Vec::new(), [0; 2048]);
    while start.len() < TLS_REQUEST_LENGTH {
        match socket.read(&mut buffer) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            count => start.extend(&buffer[..count?]),
        }
    }
    Ok(start)
}

/// Shows bytes to the observer. A fault in the observer costs fills their watches, never the application its query.
fn observe(observer: &Mutex<Observer>, sent: fn(&mut Observer, &[u8]), bytes: &[u8]) {
    let observer = &mut *observer.lock();
    if catch_unwind(AssertUnwindSafe(|| sent(observer, bytes))).is_err() {
        tracing::error!("the tap failed to read a connection, and now relays it unread; please report this");
        observer.give_up();
    }
}

fn copy(from: &Leg, to: &Leg, observe: impl Fn(&[u8])) {
    let (mut from, mut buffer) = (from.reader(), [0; BUFFER]);
    loop {
        let bytes = match from.read(&mut buffer) {
            Ok(count @ 1..) => &buffer[..count],
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            _ => break,
        };
        observe(bytes);
        if to.write_all(bytes).is_err() {
            break;
        }
    }
    to.finish_writing();
}

#[test]
fn a_fault_in_the_observer_makes_its_connection_unreadable() {
    use super::{event::Kind, log::EventLog};

    let log = Arc::<EventLog>::default();
    let (observer, cursor) = (Mutex::new(Observer::new(Reporter::open(log.clone()))), log.cursor());
    observe(&observer, |_, _| panic!("a fault"), b"");
    assert!(matches!(&cursor.window().events[..], [event] if matches!(event.kind, Kind::Unreadable(_))));
}
