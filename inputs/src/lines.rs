//! A text file of any size, a line at a time.

use std::{
    fmt::Write,
    io::{self, BufRead, BufReader, Cursor, Read},
    path::Path,
};

use anyhow::anyhow;
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::files;

/// A longer line is cut into pieces. No server takes a request whose line and headers would need one.
const LONGEST_LINE: usize = 256 << 10;

/// The lines of a file or a pipe in UTF-8 or UTF-16, gzipped or not, which LF, CRLF or CR ends.
pub struct Lines {
    source: BufReader<Box<dyn Read>>,
    bytes: Vec<u8>,
    text: String,
    /// The last line ended with CR, so an LF that comes next ends no further line.
    after_return: bool,
}

impl Lines {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let (start, mut source) = peek(Box::new(files::open(path)?))?;
        if files::is_gzip(&start)? {
            source = Box::new(flate2::read::MultiGzDecoder::new(source));
        }
        let (start, mut source) = peek(source)?;
        let (encoding, _) = mapping::text::encoding_of(&start);
        if encoding != encoding_rs::UTF_8 {
            source = Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(source));
        }
        let source = BufReader::with_capacity(64 << 10, source);
        Ok(Self { source, bytes: Vec::new(), text: String::new(), after_return: false })
    }

    /// The next line, or of one beyond [`LONGEST_LINE`] the next piece. Clients send any bytes they like, and some
    /// servers log them as they came, so a byte that is not UTF-8 is percent-encoded.
    pub fn next(&mut self) -> io::Result<Option<&str>> {
        self.bytes.clear();
        while self.bytes.len() < LONGEST_LINE {
            let buffer = self.source.fill_buf()?;
            if buffer.is_empty() && self.bytes.is_empty() {
                return Ok(None);
            }
            if std::mem::take(&mut self.after_return) && buffer.first() == Some(&b'\n') {
                self.source.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let is_whole = end.is_some() || buffer.is_empty();
            self.bytes.extend(&buffer[..end.unwrap_or(buffer.len())]);
            self.after_return = end.is_some_and(|end| buffer[end] == b'\r');
            let used = end.map_or(buffer.len(), |end| end + 1);
            self.source.consume(used);
            if is_whole {
                break;
            }
        }
        self.text.clear();
        for chunk in self.bytes.utf8_chunks() {
            self.text += chunk.valid();
            chunk.invalid().iter().for_each(|byte| _ = write!(self.text, "%{byte:02X}"));
        }
        Ok(Some(&self.text))
    }
}

/// A stream's first bytes, and the whole stream.
fn peek(mut source: Box<dyn Read>) -> anyhow::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut start = Vec::new();
    source.by_ref().take(8).read_to_end(&mut start).map_err(|error| anyhow!("{error}; check the file"))?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}
