//! A stored page whose `Content-Security-Policy` names nonces. Each response gets new ones, in the header and wherever
//! that exact value stood in the body.

use bytes::Bytes;
use flate2::{Compress, Compression, Crc, FlushCompress};
use http::{HeaderMap, header};
use memchr::memmem::{self, Finder};
use rand::{RngExt, distr::Alphanumeric};

use super::{coding::Coding, wire};

/// A shorter text could stand in a page by chance.
const SHORTEST: usize = 8;
const LONGEST: usize = 256;
const GZIP_HEAD: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 255];

/// The nonces of a stored page, and where they stand.
#[derive(Clone, Debug)]
pub struct Nonces {
    values: Vec<Finder<'static>>,
    /// In the order of the body.
    places: Vec<Place>,
    /// The body in gzip, less its trailer. Each nonce is in a block that is not compressed, to be overwritten there.
    gzip: Option<Bytes>,
}

#[derive(Clone, Debug)]
struct Place {
    nonce: usize,
    in_body: usize,
    in_gzip: usize,
}

/// The new nonces of one response, and its body with them.
pub struct Renewed {
    pub body: Bytes,
    values: Vec<Vec<u8>>,
    in_gzip: bool,
}

/// The body spells a nonce in another way too, such as with HTML entities, and that copy cannot be renewed.
pub struct Escaped;

pub fn named(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let all = mapping::nonces(headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())));
    all.into_iter().filter(|nonce| (SHORTEST..=LONGEST).contains(&nonce.len()))
}

/// The text with each copy of `old` replaced.
pub fn replaced(text: &[u8], old: &[u8], new: &[u8]) -> Vec<u8> {
    let (mut result, mut done) = (Vec::with_capacity(text.len()), 0);
    for at in memmem::find_iter(text, old) {
        result.extend([&text[done..at], new].concat());
        done = at + old.len();
    }
    result.extend(&text[done..]);
    result
}

/// Letters and digits.
fn random_nonce(length: usize) -> Vec<u8> {
    let mut random = rand::rng();
    (0..length).map(|_| random.sample(Alphanumeric)).collect()
}

impl Nonces {
    /// `None` if the headers name no nonce.
    pub fn find(headers: &HeaderMap, body: &[u8], compress: bool) -> Result<Option<Self>, Escaped> {
        let values: Vec<_> = named(headers).map(|nonce| Finder::new(nonce).into_owned()).collect();
        let mut places = Vec::new();
        for (nonce, value) in values.iter().enumerate() {
            let before = places.len();
            places.extend(value.find_iter(body).map(|in_body| Place { nonce, in_body, in_gzip: 0 }));
            let longest_word = value
                .needle()
                .split(|byte| !byte.is_ascii_alphanumeric())
                .max_by_key(|word| word.len())
                .unwrap_or_default();
            if longest_word.len() >= SHORTEST && memmem::find_iter(body, longest_word).count() > places.len() - before {
                return Err(Escaped);
            }
        }
        places.sort_by_key(|place| place.in_body);
        places.dedup_by(|later, earlier| later.in_body < earlier.in_body + values[earlier.nonce].needle().len());
        let mut nonces = Self { values, places, gzip: None };
        if compress && !nonces.values.is_empty() {
            nonces.compress(body);
        }
        Ok((!nonces.values.is_empty()).then_some(nonces))
    }

    pub fn has_gzip(&self) -> bool {
        self.gzip.is_some()
    }

    pub fn size(&self) -> usize {
        self.gzip.as_ref().map_or(0, Bytes::len)
            + size_of_val(&self.places[..])
            + self.values.len() * (size_of::<Finder>() + LONGEST)
    }

    /// Makes new nonces, and the body with them: in gzip if that is held and the request takes it.
    pub fn renew(&self, body: &[u8], request: &HeaderMap) -> Renewed {
        let new = Vec::from_iter(self.values.iter().map(|old| random_nonce(old.needle().len())));
        let template = self.gzip.as_deref().filter(|_| Coding::Gzip.suits(request));
        let mut renewed = Vec::with_capacity(template.unwrap_or(body).len() + 8);
        renewed.extend(template.unwrap_or(body));
        let (mut checksum, mut done) = (Crc::new(), 0);
        for place in &self.places {
            let (nonce, at) = (&new[place.nonce], if template.is_some() { place.in_gzip } else { place.in_body });
            renewed[at..at + nonce.len()].copy_from_slice(nonce);
            if template.is_some() {
                checksum.update(&body[done..place.in_body]);
                checksum.update(nonce);
                done = place.in_body + nonce.len();
            }
        }
        if template.is_some() {
            checksum.update(&body[done..]);
            renewed.extend([checksum.sum().to_le_bytes(), checksum.amount().to_le_bytes()].concat());
        }
        Renewed { body: renewed.into(), values: new, in_gzip: template.is_some() }
    }

    /// Makes the stored page's headers fit the renewed body.
    pub fn fit_headers(&self, renewed: &Renewed, headers: &mut HeaderMap) {
        for line in headers.values_mut() {
            for (old, new) in self.values.iter().zip(&renewed.values) {
                if old.find(line.as_bytes()).is_some() {
                    let text = replaced(line.as_bytes(), old.needle(), new);
                    *line = text.try_into().expect("letters and digits suit a header");
                }
            }
        }
        headers.extend(renewed.in_gzip.then(|| (header::CONTENT_ENCODING, Coding::Gzip.header())));
    }

    /// Appends the text of the stored page's head, made to fit the renewed body.
    pub fn fit_head(&self, renewed: &Renewed, head: &[u8], text: &mut Vec<u8>) {
        let start = text.len();
        text.extend_from_slice(head);
        let is_in_a_value = |at: &usize| memchr::memrchr2(b':', b'\n', &head[..*at]).is_some_and(|at| head[at] == b':');
        for (old, new) in self.values.iter().zip(&renewed.values) {
            for at in old.find_iter(head).filter(is_in_a_value) {
                text[start + at..][..new.len()].copy_from_slice(new);
            }
        }
        if renewed.in_gzip {
            wire::add_line(text, "content-encoding", b"gzip");
        }
    }

    fn compress(&mut self, body: &[u8]) {
        let (mut gzip, mut done) = (GZIP_HEAD.to_vec(), 0);
        let mut deflate = Compress::new(Compression::default(), false);
        let mut push = |gzip: &mut Vec<u8>, text: &[u8], flush| {
            // Deflate grows a text by a few bytes in each block at most, so one call takes all of it.
            gzip.reserve(text.len() + text.len() / 8 + 1024);
            deflate.reset();
            deflate.compress_vec(text, gzip, flush).expect("compressing in memory does not fail");
        };
        for place in &mut self.places {
            push(&mut gzip, &body[done..place.in_body], FlushCompress::Sync);
            let nonce = self.values[place.nonce].needle();
            let length = nonce.len() as u16;
            gzip.extend([&[0][..], &length.to_le_bytes(), &(!length).to_le_bytes()].concat());
            place.in_gzip = gzip.len();
            gzip.extend(nonce);
            done = place.in_body + nonce.len();
        }
        push(&mut gzip, &body[done..], FlushCompress::Finish);
        self.gzip = Some(Bytes::copy_from_slice(&gzip));
    }
}
