//! The entry point for fuzzing the observer.

use std::sync::Arc;

use super::{
    attribution::{Clues, attribute},
    event::Reporter,
    log::EventLog,
    protocol::Observer,
};

/// Shows an observer a conversation, and returns how many statements it found. Each piece of `data` is a byte whose top
/// bit says that the client sent it and whose other bits are its length, and then its bytes. It must never panic.
pub fn fuzz_observer(mut data: &[u8]) -> usize {
    let log = Arc::<EventLog>::default();
    let (cursor, mut observer) = (log.cursor(), Observer::new(Reporter::open(log)));
    while let Some((head, rest)) = data.split_first() {
        let piece;
        (piece, data) = rest.split_at(rest.len().min(usize::from(head & 0x7f)));
        if head & 0x80 == 0 { observer.server_sent(piece) } else { observer.client_sent(piece) }
    }
    let clues = Clues { connection_per_request: true, trace: Some(&[b'0'; 32]), asks: &|_| false };
    attribute(cursor.window().events, &clues).statements.len()
}

#[test]
fn the_fuzzer_can_reach_a_statement() {
    let packet = |side: u8, payload: &[u8]| {
        [&[side | (4 + payload.len() as u8), payload.len() as u8, 0, 0, 0], payload].concat()
    };
    let greeting = packet(0, &[&[10, 0][..], &[0; 13], &[0, 2], &[0; 16]].concat());
    let login = packet(0x80, &[&[0, 2][..], &[0; 32]].concat());
    assert_eq!(fuzz_observer(&[greeting, login, packet(0, &[0; 7]), packet(0x80, b"\x03SELECT 1")].concat()), 1);
}
