//! Content codings: which one a visitor takes, and making each.

use std::io::Write;

use brotli::enc::BrotliEncoderParams;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, header};

use super::headers::{cache_control, media_type, members};

/// Below this, the headers of a compressed response outweigh the saving.
const SMALLEST: usize = 256;
const BROTLI_QUALITY: i32 = 5;
/// Below 17 bits, the encoder turns to a table that takes milliseconds to clear.
const BROTLI_WINDOW_BITS: std::ops::RangeInclusive<u32> = 17..=20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Coding {
    Br,
    Gzip,
}

impl Coding {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Br => "br",
            Self::Gzip => "gzip",
        }
    }

    pub fn header(self) -> HeaderValue {
        match self {
            Self::Br => const { HeaderValue::from_static(Self::Br.name()) },
            Self::Gzip => const { HeaderValue::from_static(Self::Gzip.name()) },
        }
    }

    /// Whether the request names this coding with a weight above zero.
    pub fn suits(self, request: &HeaderMap) -> bool {
        members(request, &header::ACCEPT_ENCODING).any(|member| {
            let mut parts = member.split(|byte| *byte == b';').map(<[u8]>::trim_ascii);
            let zero = |weight: &[u8]| weight.iter().all(|byte| b"qQ=0.".contains(byte));
            parts.next().is_some_and(|name| name.eq_ignore_ascii_case(self.name().as_bytes())) && !parts.any(zero)
        })
    }

    pub fn encode(self, body: &[u8]) -> Bytes {
        let mut packed = Vec::new();
        let written = match self {
            Self::Br => {
                // The encoder's memory, and the time to clear it, grow with the window.
                let bits =
                    (body.len().max(1).ilog2() + 1).clamp(*BROTLI_WINDOW_BITS.start(), *BROTLI_WINDOW_BITS.end());
                let (quality, lgwin, size_hint) = (BROTLI_QUALITY, bits as i32, body.len());
                let settings = BrotliEncoderParams { quality, lgwin, size_hint, ..Default::default() };
                brotli::BrotliCompress(&mut &*body, &mut packed, &settings).map(drop)
            }
            Self::Gzip => flate2::write::GzEncoder::new(&mut packed, flate2::Compression::default()).write_all(body),
        };
        written.expect("writing to memory does not fail");
        Bytes::copy_from_slice(&packed)
    }
}

pub fn is_compressible(headers: &HeaderMap, body: &[u8]) -> bool {
    let kind = media_type(headers);
    let text = kind.starts_with("text/")
        || ["json", "xml", "javascript", "wasm", "/ttf", "/otf"].iter().any(|ending| kind.ends_with(ending));
    text && body.len() >= SMALLEST
        && !headers.contains_key(header::CONTENT_ENCODING)
        && !cache_control(headers).has("no-transform")
}
