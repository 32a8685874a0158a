//! Stand-ins in the body of a request: a form in either encoding, or JSON.
//!
//! Only a field whose whole value is a stand-in counts, and only if its name is a token's. Otherwise a visitor could be
//! led to post the stand-in as text, and would publish their own token.

use std::ops::Range;

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, header};
use regex::bytes::Regex;

use super::{headers::media_type, stand_in};

/// The most bytes from the start of a multipart field's boundary to the end of its stand-in.
const LONGEST_FIELD: usize = 2048;

/// How a body spells its fields.
pub struct Encoding {
    kind: Kind,
    /// Its two groups are a field's name and its value.
    field: Regex,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    UrlEncoded,
    Multipart,
    Json,
}

/// A field that holds a stand-in.
pub struct Field {
    pub name: String,
    pub value: Range<usize>,
}

impl Encoding {
    /// `None` for a body of any other type.
    pub fn of(request: &HeaderMap) -> Option<Self> {
        const VALUE: &str = "([0-9a-f-]{12,512})";
        let (kind, field) = match &*media_type(request) {
            "application/x-www-form-urlencoded" => (Kind::UrlEncoded, format!(r"(?:^|&)([^&=]+)={VALUE}")),
            "multipart/form-data" => {
                let (_, boundary) = request.get(header::CONTENT_TYPE)?.to_str().ok()?.split_once("boundary=")?;
                let boundary = regex::escape(
                    boundary.split(';').next().filter(|boundary| boundary.len() <= 72)?.trim().trim_matches('"'),
                );
                let head =
                    r#"(?i:content-disposition): *form-data; *name="([^"\r\n]{1,200})"(?:\r\n[^\r\n]{1,200}){0,3}"#;
                (Kind::Multipart, format!(r"--{boundary}\r\n{head}\r\n\r\n{VALUE}\r\n"))
            }
            json if json.ends_with("json") => (Kind::Json, format!(r#"[{{,]\s*"([^"\\]+)"\s*:\s*"{VALUE}""#)),
            _ => return None,
        };
        Some(Self { kind, field: regex::bytes::RegexBuilder::new(&field).unicode(false).build().ok()? })
    }

    pub fn is_multipart(&self) -> bool {
        self.kind == Kind::Multipart
    }

    /// Whether a browser's own form could have sent it, with no script.
    pub fn is_form(&self) -> bool {
        self.kind != Kind::Json
    }

    /// The fields of a body, or of its start, that hold stand-ins and have names that `is_token` accepts.
    pub fn stand_ins(&self, body: &[u8], is_token: impl Fn(&str) -> bool) -> Vec<Field> {
        let fields = self.field.captures_iter(body).filter_map(|found| {
            let value = found.get(2)?.range();
            let name = match self.kind {
                Kind::UrlEncoded if !matches!(body.get(value.end), None | Some(b'&')) => return None,
                Kind::UrlEncoded => form_urlencoded::parse(&found[1]).next()?.0.into_owned(),
                _ => String::from_utf8_lossy(&found[1]).into_owned(),
            };
            Some(Field { name, value })
        });
        fields.filter(|field| stand_in::is_one(&body[field.value.clone()]) && is_token(&field.name)).collect()
    }

    /// A token as a value in this encoding.
    pub fn spell(&self, token: &[u8]) -> Vec<u8> {
        match self.kind {
            Kind::UrlEncoded => form_urlencoded::byte_serialize(token).collect::<String>().into_bytes(),
            Kind::Multipart | Kind::Json => token.to_vec(),
        }
    }

    /// For a multipart body that streams: overwrites the stand-ins in `window` for which `token` has one of the same
    /// length, and splits off as much as can be sent on. What stays may be the start of a field.
    pub fn overwrite(&self, window: &mut BytesMut, token: impl Fn(&str, &[u8]) -> Option<Vec<u8>>) -> Bytes {
        for Field { name, value } in self.stand_ins(window, |_| true) {
            if let Some(token) = token(&name, &window[value.clone()]).filter(|token| token.len() == value.len()) {
                window[value].copy_from_slice(&token);
            }
        }
        window.split_to(window.len().saturating_sub(LONGEST_FIELD)).freeze()
    }
}
