//! The framing of the MySQL protocol.

/// A packet starts with the length of its payload, in three bytes, and its sequence number.
pub const HEADER_LENGTH: usize = 4;
/// A packet of this length is continued by the next.
const FULL: usize = 0xff_ffff;
/// The most that is kept of one message.
const MAX_KEPT: usize = mapping::sql::MAX_TEXT;

/// One logical packet. One of more than [`MAX_KEPT`] bytes comes with its start alone.
pub struct Message<'a> {
    pub bytes: &'a [u8],
    pub whole: bool,
}

/// Cuts one direction of a connection into messages, however its bytes arrive.
#[derive(Default)]
pub struct Framer {
    header: Vec<u8>,
    remaining: usize,
    kept: Vec<u8>,
    length: usize,
}

/// The length that a packet's header gives.
pub fn payload_length(header: &[u8]) -> usize {
    usize::from(header[0]) | usize::from(header[1]) << 8 | usize::from(header[2]) << 16
}

impl Framer {
    /// Calls `each` with every message that these bytes complete.
    pub fn feed<E>(&mut self, mut bytes: &[u8], mut each: impl FnMut(Message) -> Result<(), E>) -> Result<(), E> {
        while !bytes.is_empty() {
            if self.header.len() < HEADER_LENGTH {
                if self.header.is_empty()
                    && self.length == 0
                    && let Some((header, rest)) = bytes.split_at_checked(HEADER_LENGTH)
                    && payload_length(header) <= MAX_KEPT
                    && let Some((payload, rest)) = rest.split_at_checked(payload_length(header))
                {
                    each(Message { bytes: payload, whole: true })?;
                    bytes = rest;
                    continue;
                }
                self.header
                    .extend(bytes.split_off(..bytes.len().min(HEADER_LENGTH - self.header.len())).unwrap_or_default());
                if self.header.len() < HEADER_LENGTH {
                    break;
                }
                self.remaining = payload_length(&self.header);
            }
            let payload = bytes.split_off(..bytes.len().min(self.remaining)).unwrap_or_default();
            self.kept.extend(&payload[..payload.len().min(MAX_KEPT - self.kept.len())]);
            self.length = self.length.saturating_add(payload.len());
            self.remaining -= payload.len();
            if self.remaining == 0 && payload_length(&std::mem::take(&mut self.header)) < FULL {
                let (kept, length) = (std::mem::take(&mut self.kept), std::mem::take(&mut self.length));
                each(Message { bytes: &kept, whole: length == kept.len() })?;
            }
        }
        Ok(())
    }
}
