//! Putting a URL's parameters into a route's row filters.

use crate::{Filter, Parameters};

/// Applications tidy up odd spellings before they query, so a parameter counts only if it is plain words joined by
/// single `-` or `_`; any other matches every row.
pub(crate) fn bind(rows: &Filter, parameters: &Parameters) -> Filter {
    let is_word = |word: &str| !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_alphanumeric());
    rows.bind(&|name| parameters.get(name).filter(|value| value.split(['-', '_']).all(is_word)).cloned())
}
