//! Keeps cookies' values out of the state file. The tap may have given a page the statement with which another request
//! looked up its session, so a text that could be a session's id is not saved.

use mapping::{Filter, Operand, Value};

use crate::statement::{Parameter, Query};

/// The shortest word that is taken for a secret, and the shortest if it has only letters of one case.
const SHORTEST: usize = 12;
const SHORTEST_OF_LETTERS: usize = 24;
/// How many characters of a secret are kept, from its first digit or capital on.
const KEPT: usize = 3;

/// Whether a text has a long random word, other than one of the page's own URL.
pub fn may_hold_secret(text: &str, url: &str) -> bool {
    text.split(|c: char| !c.is_ascii_alphanumeric()).any(|word| {
        let is_plain = word.bytes().skip(1).all(|byte| byte.is_ascii_lowercase())
            || word.bytes().all(|byte| byte.is_ascii_uppercase());
        word.len() >= if is_plain { SHORTEST_OF_LETTERS } else { SHORTEST } && !url.contains(word)
    })
}

/// Whether a query's text, or a value that is bound to it, passes a test.
pub fn any_text(query: &Query, test: impl Fn(&str) -> bool) -> bool {
    let bound = query
        .parameters
        .iter()
        .flatten()
        .filter_map(|each| if let Parameter::Text(text) = each { Some(&text[..]) } else { None });
    bound.chain([&*query.sql]).any(|text| test(&String::from_utf8_lossy(text)))
}

/// A filter that has all the rows of this one, and of each secret only its start.
pub fn widened(filter: &Filter, is_secret: &dyn Fn(&str) -> bool) -> Filter {
    let secret = |operand: &Operand| match operand {
        Operand::Literal(Value::Text(text, _)) if is_secret(text) => Some(text.clone()),
        _ => None,
    };
    let has_secret =
        |filter: &Filter| filter.leaves().iter().flat_map(|(_, values)| *values).any(|each| secret(each).is_some());
    if !has_secret(filter) {
        return filter.clone();
    }
    filter.rewrite(&|leaf| match leaf {
        _ if !has_secret(leaf) => leaf.clone(),
        Filter::In { column, values, negated: false } => {
            let one = |value: &Operand| match secret(value) {
                Some(text) => Filter::Like { column: column.clone(), pattern: start_of(&text), negated: false },
                None => Filter::In { column: column.clone(), values: vec![value.clone()], negated: false },
            };
            values.iter().map(one).reduce(Filter::or).unwrap_or_default()
        }
        Filter::In { column, values, negated: true } => {
            let values = Vec::from_iter(values.iter().filter(|value| secret(value).is_none()).cloned());
            if values.is_empty() { Filter::Any } else { Filter::In { column: column.clone(), values, negated: true } }
        }
        _ => Filter::Any,
    })
}

/// The `LIKE` pattern for texts that start as this one does.
fn start_of(text: &str) -> Operand {
    let random_from = text.find(|c: char| c.is_ascii_digit() || c.is_ascii_uppercase()).unwrap_or(0);
    let is_safe = |c: &char| c.is_ascii_alphanumeric() || "_-.:/".contains(*c);
    Operand::text(&(text.chars().take(random_from + KEPT).take_while(is_safe).collect::<String>() + "%"))
}

#[test]
fn a_sessions_id_is_cut_and_its_row_still_matches() {
    use mapping::Collation;
    let ids = [
        "k3j9x0q7m2w8z5v1b6n4",
        "sess_A8fK2mQ9zX1bV7nC",
        "123e4567-e89b-12d3-a456-426614174000",
        "qwertyuiopasdfghjklzxcvbnm",
    ];
    for id in ids {
        let rows = format!("name IN ('woocommerce_permalinks', '{id}') AND kind <> '{id}' AND id = 'own0123456789'");
        let wider = widened(&rows.parse().unwrap(), &|text| may_hold_secret(text, "/item/own0123456789"));
        let text = wider.to_string();
        assert!(!text.contains(&id[..10]) && text.contains("permalinks") && text.contains("own0123456789"), "{text}");
        for (name, matches) in [(id, true), ("other", false)] {
            let [name, own] = [name, "own0123456789"].map(|text| Value::text(text, Collation::Folding));
            assert_eq!(wider.may_match(&|column| if column == "name" { &name } else { &own }), matches, "{text}");
        }
    }
}
