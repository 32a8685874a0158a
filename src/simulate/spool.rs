//! A log's requests in a temporary file, so that a log of any size is parsed once and replayed many times.

use std::{
    io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write},
    time::Duration,
};

use tempfile::SpooledTempFile;

use super::replay::Request;
use crate::eviction::{PageInfo, RouteId};

/// Up to this many bytes stay in memory, so that a small log needs no file.
const IN_MEMORY: usize = 16 << 20;
/// A request is written as this many 64-bit words.
const WORDS: usize = 6;

/// Takes the requests in order.
pub struct Writer {
    file: BufWriter<SpooledTempFile>,
    /// The first error, which [`Self::finish`] returns.
    written: io::Result<()>,
}

impl Default for Writer {
    fn default() -> Self {
        Self { file: BufWriter::new(SpooledTempFile::new(IN_MEMORY)), written: Ok(()) }
    }
}

impl Writer {
    pub fn push(&mut self, Request { at, visitor, page, cacheable }: Request) {
        let micros = |time: Duration| time.as_micros() as u64;
        let route_and_flag = u64::from(page.route.0) << 1 | u64::from(cacheable);
        let words: [u64; WORDS] = [micros(at), visitor, page.key, page.size, micros(page.cost), route_and_flag];
        if self.written.is_ok() {
            self.written = self.file.write_all(words.map(u64::to_ne_bytes).as_flattened());
        }
    }

    /// Ends the writing. Requests that were written with size 0 are read with `default_size`.
    pub fn finish(self, default_size: u64) -> io::Result<Spool> {
        self.written?;
        Ok(Spool { file: self.file.into_inner()?, default_size })
    }
}

/// The requests that were written. The file has no name, and goes when this is dropped.
pub struct Spool {
    file: SpooledTempFile,
    default_size: u64,
}

impl Spool {
    /// Gives every request to `each`, in order.
    pub fn for_each(&mut self, mut each: impl FnMut(Request)) -> io::Result<()> {
        self.file.rewind()?;
        let (mut reader, mut words) = (BufReader::with_capacity(1 << 16, &mut self.file), [[0; 8]; WORDS]);
        while !reader.fill_buf()?.is_empty() {
            reader.read_exact(words.as_flattened_mut())?;
            let [at, visitor, key, size, cost, route_and_flag] = words.map(u64::from_ne_bytes);
            let (route, cacheable) = (RouteId((route_and_flag >> 1) as u32), route_and_flag & 1 == 1);
            let size = if size == 0 { self.default_size } else { size };
            let page = PageInfo { key, route, size, cost: Duration::from_micros(cost) };
            each(Request { at: Duration::from_micros(at), visitor, page, cacheable });
        }
        Ok(())
    }
}
