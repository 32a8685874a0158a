//! A form of text in which case and accents do not count, coarse enough to hold for every folding collation.
//!
//! Texts whose folded forms differ are different under all of those collations. Equal forms prove nothing.

use std::{collections::HashMap, sync::LazyLock};

/// Groups of lower-case characters that some folding collation holds to be equal. The first stands for its group.
/// `latin1_swedish_ci` is why `ü` goes with `y`, and `å`, `ä` and `ö` with brackets.
const GROUPS: &str = "aàáâãäåāăą[\\ cçćĉċč dď eèéêëēĕėęě gĝğġģ hĥ iìíîïĩīĭį jĵ kķ lĺļľ nñńņň oòóôõöōŏő] rŕŗř sśŝşšș \
    tţťț uùúûüũūŭůűųyýÿ wŵ zźżž её ий ії є αά εέ ηή ιί οό σς υύ ωώ あぁ いぃ うぅゔ えぇ おぉ かがゕ きぎ くぐ けげゖ こご さざ \
    しじ すず せぜ そぞ ただ ちぢ つっづ てで とど はばぱ ひびぴ ふぶぷ へべぺ ほぼぽ やゃ ゆゅ よょ わゎ";

/// Each character of [`GROUPS`], with the first of its group.
static FIRSTS: LazyLock<HashMap<char, char>> =
    LazyLock::new(|| GROUPS.split(' ').flat_map(|group| group.chars().zip(group.chars().take(1).cycle())).collect());

/// How far each katakana is from the hiragana of the same sound.
const KATAKANA_OFFSET: u32 = 0x60;

/// The character that stands for all that may equal this one. `None` for a character of which that is not known,
/// such as `ß`, which some collations read as two, or a control character, which some skip.
pub(super) fn fold(character: char) -> Option<char> {
    let lower = match character {
        '[' | '\\' | ']' | 'y' => character,
        'Y' => 'y',
        ' '..='~' => return Some(character.to_ascii_lowercase()),
        '一'..='龥' | '가'..='힣' => return Some(character),
        'ァ'..='ヶ' => char::from_u32(u32::from(character) - KATAKANA_OFFSET)?,
        'ぁ'..='ゖ' => character,
        'À'..='ї' if character.to_lowercase().len() == 1 => character.to_lowercase().next()?,
        _ => return None,
    };
    let stands_alone = matches!(lower, 'α'..='ω' | 'а'..='я' | 'ぁ'..='ゖ');
    FIRSTS.get(&lower).copied().or(stands_alone.then_some(lower))
}

/// The folded form of a text, as far as it is known.
#[derive(Hash)]
pub(super) struct Folded {
    pub known: Vec<char>,
    /// Whether `known` is all of the text.
    pub complete: bool,
}

impl Folded {
    pub fn of(text: &str) -> Self {
        let mut known: Vec<_> = text.chars().map_while(fold).collect();
        let complete = known.len() == text.chars().count();
        if !complete {
            // The unknown character may be a mark that makes another letter of the one before it.
            known.pop();
        }
        Self { known, complete }
    }

    /// The same without its trailing spaces, which most collations ignore in a comparison.
    pub fn trimmed(mut self) -> Self {
        while self.known.pop_if(|last| *last == ' ').is_some() {}
        self
    }
}

/// Whether two texts are different under every folding collation.
pub(super) fn surely_differ(a: &str, b: &str) -> bool {
    let is_plain = |text: &str| text.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    if is_plain(a) && is_plain(b) {
        return !a.trim_end().eq_ignore_ascii_case(b.trim_end());
    }
    let (a, b) = (Folded::of(a).trimmed(), Folded::of(b).trimmed());
    let ends_sooner = |one: &Folded, other: &Folded| one.complete && one.known.len() < other.known.len();
    a.known.iter().zip(&b.known).any(|(a, b)| a != b) || ends_sooner(&a, &b) || ends_sooner(&b, &a)
}
