//! The words in a piece of a URL.

use percent_encoding::percent_decode_str;

/// Splits a path segment, or a query's name or value, into words in lower case. `removeItem`, `remove-item` and
/// `%72emove_item2` all give `remove` and `item`.
pub fn words(piece: &str) -> Vec<String> {
    let (mut words, mut previous) = (Vec::<String>::new(), b' ');
    for byte in percent_decode_str(piece) {
        if byte.is_ascii_alphabetic() {
            let letter = char::from(byte.to_ascii_lowercase());
            let starts_word =
                !previous.is_ascii_alphabetic() || (previous.is_ascii_lowercase() && byte.is_ascii_uppercase());
            match words.last_mut().filter(|_| !starts_word) {
                Some(word) => word.push(letter),
                None => words.push(letter.into()),
            }
        }
        previous = byte;
    }
    words
}
