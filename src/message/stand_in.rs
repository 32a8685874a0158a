//! Stand-ins: the public texts that take the place of form tokens in a shared page. They are no secret, and no
//! application accepts one.

use mapping::Strangers;

/// Hex digits, which are in the alphabet of nearly every token.
const DIGITS: &[u8; 32] = b"0f1e2d3c4b5a69788796a5b4c3d2e1f0";
const MARK: &[u8] = DIGITS.split_at(Strangers::SHORTEST_TOKEN).0;

/// The stand-in for a token. It has the token's length, and the dashes of a UUID, for scripts that look at its form.
pub fn of(token: &[u8]) -> Vec<u8> {
    let is_uuid = token.len() == 36 && [8, 13, 18, 23].iter().all(|at| token[*at] == b'-');
    let mut digits = DIGITS.iter().cycle();
    token.iter().map(|byte| if is_uuid && *byte == b'-' { b'-' } else { *digits.next().expect("it cycles") }).collect()
}

/// A stand-in for a token cookie. Each is new, so that no two visitors hold the same cookie.
pub fn for_cookie() -> [u8; 32] {
    let random = rand::random::<u128>();
    std::array::from_fn(|at| MARK.get(at).copied().unwrap_or(b"0123456789abcdef"[(random >> (4 * at)) as usize % 16]))
}

pub fn is_one(value: &[u8]) -> bool {
    let digits = value.iter().filter(|byte| **byte != b'-');
    digits.clone().take(MARK.len()).eq(MARK) && digits.clone().all(u8::is_ascii_hexdigit)
}

#[test]
fn a_stand_in_has_its_tokens_form_and_nothing_of_its_value() {
    assert_eq!(of(b"Zm9v+/bar_baz-qux=="), b"0f1e2d3c4b5a6978879");
    assert_eq!(of(b"123e4567-e89b-12d3-a456-426614174000"), b"0f1e2d3c-4b5a-6978-8796-a5b4c3d2e1f0");
    assert!(is_one(&of(b"123e4567-e89b-12d3-a456-426614174000")) && is_one(&for_cookie()));
    assert!(!is_one(b"0f1e2d3c4b5") && !is_one(b"0f1e2d3c4b5a is what it said"));
}
