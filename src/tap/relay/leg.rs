//! One side of a relayed connection, plain or encrypted. One thread reads it while another writes.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{Shutdown, TcpStream},
};

use parking_lot::Mutex;
use rustls::Connection;

use crate::tap::protocol::{HEADER_LENGTH, payload_length};

/// A socket, and the TLS session on it if there is one.
pub struct Leg<'a> {
    pub socket: &'a TcpStream,
    /// Never locked while the socket blocks, or a full buffer in one direction would stop the other.
    tls: Option<Mutex<Connection>>,
}

/// Reads what a leg's peer sent, decrypted.
pub struct LegReader<'a> {
    /// Its buffer is bypassed on a plain leg, whose reads are as large.
    socket: BufReader<&'a TcpStream>,
    tls: Option<&'a Mutex<Connection>>,
}

impl<'a> Leg<'a> {
    pub fn new(socket: &'a TcpStream) -> Self {
        Self { socket, tls: None }
    }

    /// Uses a session whose handshake has ended, from here on.
    pub fn encrypt(&mut self, session: Connection) {
        self.tls = Some(Mutex::new(session));
    }

    pub fn reader(&self) -> LegReader<'_> {
        LegReader { socket: BufReader::new(self.socket), tls: self.tls.as_ref() }
    }

    /// Sends bytes, which must fit the 64 KiB that a TLS session buffers.
    pub fn write_all(&self, bytes: &[u8]) -> io::Result<()> {
        match &self.tls {
            Some(tls) => self.write_records(tls, |session| session.writer().write_all(bytes)),
            None => { self.socket }.write_all(bytes),
        }
    }

    /// Tells the peer that nothing more will come.
    pub fn finish_writing(&self) {
        if let Some(tls) = &self.tls {
            let _ = self.write_records(tls, |session| {
                session.send_close_notify();
                Ok(())
            });
        }
        let _ = self.socket.shutdown(Shutdown::Write);
    }

    /// Sends the records that `write` makes, after any with which the session answered what it read.
    fn write_records(
        &self,
        tls: &Mutex<Connection>,
        write: impl FnOnce(&mut Connection) -> io::Result<()>,
    ) -> io::Result<()> {
        let (mut session, mut records) = (tls.lock(), Vec::new());
        write(&mut session)?;
        while session.wants_write() {
            session.write_tls(&mut records)?;
        }
        drop(session);
        { self.socket }.write_all(&records)
    }
}

impl Read for LegReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(tls) = self.tls else { return self.socket.read(buffer) };
        loop {
            match tls.lock().reader().read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                read => return read,
            }
            let mut records = self.socket.fill_buf()?;
            let mut session = tls.lock();
            let taken = session.read_tls(&mut records)?;
            session.process_new_packets().map_err(io::Error::other)?;
            self.socket.consume(taken);
        }
    }
}

/// Reads one packet with its header, and nothing after it.
pub fn read_packet(mut socket: &TcpStream) -> io::Result<Vec<u8>> {
    let mut packet = vec![0; HEADER_LENGTH];
    socket.read_exact(&mut packet)?;
    packet.resize(HEADER_LENGTH + payload_length(&packet), 0);
    socket.read_exact(&mut packet[HEADER_LENGTH..])?;
    Ok(packet)
}
