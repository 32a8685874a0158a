//! The `Cookie` and `Set-Cookie` headers. Values stay the bytes that they are.

use std::borrow::Cow;

use http::{HeaderMap, HeaderValue, header};

/// One cookie of a request or a response.
#[derive(Clone)]
pub struct Pair<'a> {
    /// Empty where there is no `=`, as browsers read it.
    pub name: Cow<'a, str>,
    pub value: &'a [u8],
    /// The name and value as they were sent.
    pub text: &'a [u8],
}

impl<'a> Pair<'a> {
    fn of(text: &'a [u8]) -> Self {
        let (name, value) =
            text.iter().position(|byte| *byte == b'=').map_or((&b""[..], text), |at| (&text[..at], &text[at + 1..]));
        let name = name.trim_ascii();
        // The strict reading is several times as fast as the lossy one.
        let name = str::from_utf8(name).map_or_else(|_| String::from_utf8_lossy(name), Cow::Borrowed);
        Self { name, value: value.trim_ascii(), text }
    }

    /// The cookie that one `Set-Cookie` line sets.
    pub fn set_by(line: &'a HeaderValue) -> Self {
        Self::of(line.as_bytes().split(|byte| *byte == b';').next().unwrap_or_default().trim_ascii())
    }
}

/// The cookies of a request.
pub fn sent(request: &HeaderMap) -> impl Iterator<Item = Pair<'_>> {
    let texts = request.get_all(header::COOKIE).into_iter().map(HeaderValue::as_bytes).flat_map(|line| {
        let ends = memchr::memchr_iter(b';', line).chain([line.len()]);
        ends.scan(0, move |start, end| Some(&line[std::mem::replace(start, end + 1)..end]))
    });
    texts.map(<[u8]>::trim_ascii).filter(|text| !text.is_empty()).map(Pair::of)
}

/// The cookies that a response sets.
pub fn set(response: &HeaderMap) -> impl Iterator<Item = Pair<'_>> {
    response.get_all(header::SET_COOKIE).into_iter().map(Pair::set_by)
}

/// Gives a request these cookies, in one line, and no others.
pub fn replace<'a>(request: &mut HeaderMap, cookies: impl IntoIterator<Item = &'a [u8]>) {
    let line = cookies.into_iter().collect::<Vec<_>>().join(&b"; "[..]);
    match HeaderValue::from_bytes(&line) {
        Ok(line) if !line.is_empty() => request.insert(header::COOKIE, line),
        _ => request.remove(header::COOKIE),
    };
}

/// The cookies that a browser would send after this response.
pub fn after<'a>(request: &'a HeaderMap, response: &'a HeaderMap) -> Vec<Pair<'a>> {
    let mut jar: Vec<_> = sent(request).collect();
    for line in response.get_all(header::SET_COOKIE) {
        let pair = Pair::set_by(line);
        jar.retain(|old| old.name != pair.name);
        jar.extend((!deletes(line)).then_some(pair));
    }
    jar
}

/// Makes a request carry the cookies that a response has set, as well as its own.
pub fn follow(request: &mut HeaderMap, response: &HeaderMap) {
    let jar: Vec<_> = after(request, response).into_iter().map(|pair| pair.text.to_vec()).collect();
    replace(request, jar.iter().map(Vec::as_slice));
}

/// Takes out the `Set-Cookie` lines whose cookies `goes` chooses, and gives them.
pub fn take_set(response: &mut HeaderMap, goes: impl Fn(&Pair) -> bool) -> Vec<HeaderValue> {
    let (taken, kept): (Vec<_>, Vec<_>) =
        response.get_all(header::SET_COOKIE).into_iter().cloned().partition(|line| goes(&Pair::set_by(line)));
    response.remove(header::SET_COOKIE);
    response.extend(kept.into_iter().map(|line| (header::SET_COOKIE, line)));
    taken
}

fn deletes(line: &HeaderValue) -> bool {
    let Ok(cookie) = cookie::Cookie::parse(String::from_utf8_lossy(line.as_bytes())) else { return false };
    let expired = || cookie.expires_datetime().is_some_and(|at| at <= cookie::time::OffsetDateTime::now_utc());
    cookie.max_age().map_or_else(expired, |age| !age.is_positive())
}
