//! The framing of the state file: each value is its length, its CRC-32, and its bytes in postcard's encoding.

use std::io::{self, Read, Write};

use serde::{Deserialize, Serialize};

use super::Unusable;

/// The number changes whenever the form of a saved value does, or what a saved watch means.
const FIRST_LINE: &[u8; 18] = b"rowfresh state 02\n";
const BEFORE_VERSION: usize = 15;

pub struct FrameWriter<W> {
    out: W,
    buffer: Vec<u8>,
}

pub struct FrameReader<R> {
    input: R,
    buffer: Vec<u8>,
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum().to_be_bytes()
}

impl<W: Write> FrameWriter<W> {
    pub fn new(mut out: W) -> io::Result<Self> {
        out.write_all(FIRST_LINE)?;
        Ok(Self { out, buffer: Vec::new() })
    }

    pub fn write(&mut self, value: &impl Serialize) -> io::Result<()> {
        self.buffer.clear();
        self.buffer = postcard::to_extend(value, std::mem::take(&mut self.buffer)).map_err(io::Error::other)?;
        self.out.write_all(&(self.buffer.len() as u64).to_be_bytes())?;
        self.out.write_all(&checksum(&self.buffer))?;
        self.out.write_all(&self.buffer)
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.out.flush()
    }
}

impl<R: Read> FrameReader<R> {
    pub fn new(input: R) -> Result<Self, Unusable> {
        let mut reader = Self { input, buffer: Vec::new() };
        match reader.take(FIRST_LINE.len() as u64)? {
            line if line == FIRST_LINE => Ok(reader),
            line if line.starts_with(&FIRST_LINE[..BEFORE_VERSION]) => Err(Unusable::Version),
            _ => Err(Unusable::Damaged),
        }
    }

    pub fn read<'a, T: Deserialize<'a>>(&'a mut self) -> Result<T, Unusable> {
        let length = u64::from_be_bytes(self.take(8)?.try_into().expect("it has eight bytes"));
        let stated: [u8; 4] = self.take(4)?.try_into().expect("it has four bytes");
        // No page is this large, and a damaged length must not read the rest of the file into memory.
        let bytes = self.take(Some(length).filter(|length| *length < 1 << 30).ok_or(Unusable::Damaged)?)?;
        Some(bytes)
            .filter(|bytes| checksum(bytes) == stated)
            .and_then(|bytes| postcard::from_bytes(bytes).ok())
            .ok_or(Unusable::Damaged)
    }

    fn take(&mut self, length: u64) -> Result<&[u8], Unusable> {
        self.buffer.clear();
        let read = self.input.by_ref().take(length).read_to_end(&mut self.buffer).map_err(Unusable::Unreadable)?;
        if read as u64 == length { Ok(&self.buffer) } else { Err(Unusable::Damaged) }
    }
}
