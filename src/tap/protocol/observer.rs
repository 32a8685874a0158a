//! Reads both directions of one connection, and reports each statement and its result.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use invalidator::Reader;
use mapping::sql::{self, Effect};
use mysql_async::consts::{CapabilityFlags, Command, StatusFlags};

use super::{
    handshake::{self, Capabilities},
    parameters::{Prepared, skip_attributes},
    reply::{Expect, Reply, Step},
    rows::Rows,
    wire::{Framer, Message},
};
use crate::{
    statement::{Outcome, Parameter, Query, Session},
    tap::event::{Kind, Observed, Reporter, Unreadable, epoch},
};

/// The most commands that may await answers, and the most statements that may be prepared, on one connection.
const MAX_OPEN: usize = 16_384;
/// MariaDB's name for the statement that was prepared last.
const LAST_PREPARED: u32 = u32::MAX;

/// The commands that the observer follows. Any other makes its connection unreadable.
const COMMANDS: [Command; 19] = {
    use Command::*;
    [
        COM_QUERY,
        COM_STMT_EXECUTE,
        COM_STMT_PREPARE,
        COM_STMT_CLOSE,
        COM_STMT_RESET,
        COM_STMT_FETCH,
        COM_STMT_SEND_LONG_DATA,
        COM_STMT_BULK_EXECUTE,
        COM_QUIT,
        COM_INIT_DB,
        COM_CHANGE_USER,
        COM_RESET_CONNECTION,
        COM_FIELD_LIST,
        COM_REFRESH,
        COM_STATISTICS,
        COM_PROCESS_KILL,
        COM_DEBUG,
        COM_PING,
        COM_SET_OPTION,
    ]
};

/// Follows one connection between the application and the database.
pub struct Observer {
    from_client: Framer,
    from_server: Framer,
    /// Once set, nothing more is parsed, and whatever passes counts as a read of unknown rows.
    unreadable: Option<Unreadable>,
    connection: Connection,
}

/// What the client sends next.
enum Phase {
    /// Nothing, until the server has greeted it.
    Greeting,
    Login {
        offered: Capabilities,
    },
    Commands,
    /// The file of a `LOAD DATA LOCAL`.
    Upload,
}

/// Why an answer is awaited.
enum Purpose {
    Other,
    Prepare(Arc<[u8]>),
    /// `counts` is whether it asks for the FOUND_ROWS() of the statement before it.
    Run {
        number: u64,
        sent: Instant,
        counts: bool,
    },
}

/// A command whose answer has not ended.
struct Pending {
    reply: Reply,
    purpose: Purpose,
    /// The session was changed when the command was sent, so this applies if the command fails.
    on_failure: Effect,
}

/// The state of the protocol on one connection.
struct Connection {
    reporter: Reporter,
    phase: Phase,
    /// Whether the relay has ended the client's TLS, and shows the observer what is inside.
    decrypted: bool,
    capabilities: Capabilities,
    /// As of the last answer.
    status: StatusFlags,
    session: Arc<Session>,
    pending: VecDeque<Pending>,
    prepared: HashMap<u32, Prepared>,
    /// What [`LAST_PREPARED`] stands for.
    last_prepared: u32,
    /// How many statements have been sent.
    statements: u64,
    /// When the last statement that was sure to be outside a transaction was sent, from [`epoch`].
    snapshot: Duration,
}

impl Observer {
    /// An observer of a connection on which nothing has been sent yet.
    pub fn new(reporter: Reporter) -> Self {
        let connection = Connection {
            reporter,
            phase: Phase::Greeting,
            decrypted: false,
            capabilities: Capabilities::default(),
            status: StatusFlags::empty(),
            session: Arc::default(),
            pending: VecDeque::new(),
            prepared: HashMap::new(),
            last_prepared: LAST_PREPARED,
            statements: 0,
            snapshot: epoch().elapsed(),
        };
        Self { from_client: Framer::default(), from_server: Framer::default(), unreadable: None, connection }
    }

    /// Reads bytes from the application. Call it before they are passed on, so that no fill ends without them.
    pub fn client_sent(&mut self, bytes: &[u8]) {
        if self.unreadable.is_none() {
            self.unreadable = self.from_client.feed(bytes, |message| self.connection.client(message)).err();
        }
        self.report_if_unreadable();
    }

    /// Reads bytes from the database. Call it before they are passed on.
    pub fn server_sent(&mut self, bytes: &[u8]) {
        if self.unreadable.is_none() {
            let each = |message: Message| self.connection.server(message).ok_or(Unreadable::Protocol);
            self.unreadable = self.from_server.feed(bytes, each).err();
        }
        self.report_if_unreadable();
    }

    /// Notes that the relay has taken the client's request for TLS, and will show what is inside.
    pub(in crate::tap) fn expect_decrypted(&mut self) {
        self.connection.decrypted = true;
    }

    /// Stops parsing for good.
    pub(in crate::tap) fn give_up(&mut self) {
        self.unreadable = Some(Unreadable::Protocol);
        self.report_if_unreadable();
    }

    fn report_if_unreadable(&self) {
        if let Some(why) = self.unreadable {
            self.connection.reporter.report(|| Kind::Unreadable(why));
        }
    }
}

impl Connection {
    fn client(&mut self, message: Message) -> Result<(), Unreadable> {
        match self.phase {
            Phase::Greeting => return Err(Unreadable::Protocol),
            Phase::Login { offered } => {
                let (capabilities, session) = handshake::login(message.bytes, offered, self.decrypted)?;
                (self.capabilities, self.session, self.phase) = (capabilities, session.into(), Phase::Commands);
                self.expect(Expect::Login, Purpose::Other, Effect::Obscure);
            }
            Phase::Upload if message.bytes.is_empty() => self.phase = Phase::Commands,
            Phase::Upload => {}
            Phase::Commands if self.pending.back().is_some_and(|last| matches!(last.reply.expect, Expect::Login)) => {}
            Phase::Commands => self.command(message).ok_or(Unreadable::Protocol)?,
        }
        if self.pending.len().max(self.prepared.len()) > MAX_OPEN { Err(Unreadable::Protocol) } else { Ok(()) }
    }

    fn expect(&mut self, expect: Expect, purpose: Purpose, on_failure: Effect) {
        self.pending.push_back(Pending { reply: Reply { expect, rows: None }, purpose, on_failure });
    }

    fn command(&mut self, Message { bytes, whole }: Message) -> Option<()> {
        use Command::*;
        let (code, mut message) = bytes.split_first().map(|(code, rest)| (*code, Reader(rest)))?;
        let attributes = self.capabilities.has(CapabilityFlags::CLIENT_QUERY_ATTRIBUTES);
        match COMMANDS.into_iter().find(|command| *command as u8 == code)? {
            COM_QUERY => {
                if attributes {
                    skip_attributes(&mut message)?;
                }
                self.run(message.0, None, whole);
            }
            COM_STMT_PREPARE => {
                let prepared = whole.then(|| Prepared::new(message.0))?;
                self.expect(Expect::Prepared, Purpose::Prepare(prepared.sql.clone()), Effect::None);
                self.last_prepared = LAST_PREPARED;
                self.prepared.insert(LAST_PREPARED, prepared);
            }
            COM_STMT_EXECUTE => {
                let prepared = self.statement(&mut message)?;
                let (sql, parameters) = (prepared.sql.clone(), prepared.parameters(message, attributes));
                self.run(&sql, Some(parameters), true);
            }
            COM_STMT_BULK_EXECUTE => {
                let sql = self.statement(&mut message)?.sql.clone();
                self.run(&sql, Some(vec![Parameter::Other]), true);
            }
            COM_STMT_SEND_LONG_DATA => self.statement(&mut message)?.long_data = true,
            COM_STMT_CLOSE => drop(self.prepared.remove(&(message.number(4)? as u32))),
            COM_STMT_RESET => self.expect(Expect::Result, Purpose::Other, Effect::None),
            COM_STMT_FETCH | COM_FIELD_LIST => self.expect(Expect::Rows, Purpose::Other, Effect::None),
            COM_QUIT => _ = self.reporter.report(|| Kind::Closed),
            COM_INIT_DB => {
                Arc::make_mut(&mut self.session).schema = String::from_utf8_lossy(message.0).into();
                self.expect(Expect::Result, Purpose::Other, Effect::Obscure);
            }
            COM_CHANGE_USER => self.reset(handshake::change_user(message, self.session.collation)?, Expect::Login),
            COM_RESET_CONNECTION => {
                self.reset(handshake::session(self.session.schema.as_bytes(), self.session.collation), Expect::Result);
            }
            // The rest read no rows, and are answered in one packet.
            _ => self.expect(Expect::Skip(1), Purpose::Other, Effect::None),
        }
        Some(())
    }

    fn statement(&mut self, message: &mut Reader) -> Option<&mut Prepared> {
        let id = message.number(4)? as u32;
        self.prepared.get_mut(if id == LAST_PREPARED { &self.last_prepared } else { &id })
    }

    fn reset(&mut self, session: Session, expect: Expect) {
        self.session = session.into();
        self.prepared.clear();
        self.expect(expect, Purpose::Other, Effect::Obscure);
    }

    fn run(&mut self, text: &[u8], parameters: Option<Vec<Parameter>>, whole: bool) {
        let sent = Instant::now();
        let may_be_in_transaction = self.status.contains(StatusFlags::SERVER_STATUS_IN_TRANS)
            || self.pending.iter().any(|earlier| matches!(earlier.purpose, Purpose::Run { .. }));
        if !may_be_in_transaction {
            self.snapshot = sent - epoch();
        }
        self.statements += 1;
        let (number, snapshot) = (self.statements, may_be_in_transaction.then_some(self.snapshot));
        let counts = parameters.is_none() && text.trim_ascii().eq_ignore_ascii_case(b"SELECT FOUND_ROWS()");
        let has_plain_backslash =
            || self.status.contains(StatusFlags::SERVER_STATUS_NO_BACKSLASH_ESCAPES) && text.contains(&b'\\');
        let is_recorded = self.reporter.report(|| {
            if !whole {
                Kind::Unreadable(Unreadable::LongStatement)
            } else if self.session.obscure || has_plain_backslash() {
                Kind::Unreadable(Unreadable::Session)
            } else {
                let query = Query { session: self.session.clone(), sql: text.into(), parameters };
                Kind::Sent { number, observed: Observed::new(query, snapshot).into() }
            }
        });
        let (reply, on_failure) =
            (Reply { expect: Expect::Result, rows: is_recorded.then(Rows::default) }, self.change_session(text));
        self.pending.push_back(Pending { reply, purpose: Purpose::Run { number, sent, counts }, on_failure });
    }

    /// Applies a statement's effect at once, for commands sent behind it, and returns what to apply if it fails.
    fn change_session(&mut self, text: &[u8]) -> Effect {
        let starts = |word: &&[u8]| text.trim_ascii_start().get(..6).is_some_and(|six| six.eq_ignore_ascii_case(word));
        if [&b"select"[..], b"insert", b"update", b"delete"].iter().any(starts) && !text.contains(&b';') {
            return Effect::None;
        }
        let text = String::from_utf8_lossy(text);
        let effect = sql::effect(&text);
        let on_failure = match effect {
            Effect::None => return Effect::None,
            Effect::Schema(_) => Effect::Obscure,
            _ => Effect::Private,
        };
        Arc::make_mut(&mut self.session).apply(effect, &text);
        on_failure
    }

    fn server(&mut self, message: Message) -> Option<()> {
        // An error that answers nothing refuses the connection, or says why the server is about to close it.
        if self.pending.is_empty() && message.bytes.starts_with(&[0xff]) {
            return Some(());
        }
        if let Phase::Greeting = self.phase {
            self.phase = Phase::Login { offered: handshake::greeting(message.bytes)? };
            return Some(());
        }
        match self.pending.front_mut()?.reply.step(message, self.capabilities)? {
            Step::More => {}
            Step::Upload => self.phase = Phase::Upload,
            Step::Prepared { id, parameters, done } => {
                self.name_prepared(id, parameters)?;
                self.pending.pop_front_if(|_| done);
            }
            Step::Done { status, digest } => {
                self.status = status.unwrap_or(self.status);
                if let (Purpose::Run { number, sent, counts }, Some(digest)) =
                    (self.pending.pop_front()?.purpose, digest)
                {
                    self.reporter
                        .report(|| Kind::Answered { number, outcome: Outcome { digest, took: sent.elapsed() } });
                    if counts {
                        self.reporter.report(|| Kind::Counted { number: number - 1, digest });
                    }
                }
            }
            Step::Failed => {
                // An error carries no status, and may have come after a transaction began. Nor does the status tell
                // whether one can have: `init_connect` may have turned autocommit off since the login.
                self.status.insert(StatusFlags::SERVER_STATUS_IN_TRANS);
                let effect = self.pending.pop_front()?.on_failure;
                if effect != Effect::None {
                    Arc::make_mut(&mut self.session).apply(effect, "");
                }
            }
        }
        Some(())
    }

    /// Files the statement whose preparation is being answered under the id that the server gave it.
    fn name_prepared(&mut self, id: u32, parameters: usize) -> Option<()> {
        let Purpose::Prepare(sql) = &self.pending.front()?.purpose else { return None };
        let is_last = self.prepared.get(&LAST_PREPARED).is_some_and(|last| Arc::ptr_eq(&last.sql, sql));
        let last = is_last.then(|| self.prepared.remove(&LAST_PREPARED)).flatten();
        let mut prepared = last.unwrap_or_else(|| Prepared::new(sql));
        prepared.count = Some(parameters);
        self.prepared.insert(id, prepared);
        if is_last {
            self.last_prepared = id;
        }
        Some(())
    }
}
