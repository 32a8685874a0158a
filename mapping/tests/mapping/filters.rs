//! Row filters: their text, and the rows that they match.

use rowfresh_mapping::{Collation, Filter, IdList, Value};

/// Whether a row whose every column holds `value` is inside a filter; `None` where that is not sure.
fn contains(filter: &str, value: &Value) -> Option<bool> {
    let filter: Filter = filter.parse().unwrap();
    let (may, must) = (filter.may_match(&|_| value), filter.must_match(&|_| value));
    (may == must).then_some(may)
}

fn folding(text: &str) -> Value {
    Value::text(text, Collation::Folding)
}

#[test]
fn ranges_and_patterns_read_back_as_they_are_written() {
    for (written, shown) in [
        ("n > 3 AND n <= {last}", "n <= {last} AND n > 3"),
        ("n BETWEEN -1 AND 9", "n <= 9 AND n >= -1"),
        ("n NOT BETWEEN 1 AND 9", "n < 1 OR n > 9"),
        (r"name LIKE '\_transient\_%'", r"name LIKE '\\_transient\\_%'"),
        ("name NOT LIKE CONCAT({slug}, '%')", "name NOT LIKE CONCAT({slug}, '%')"),
    ] {
        let filter: Filter = written.parse().unwrap();
        assert_eq!(filter.to_string(), shown);
        assert_eq!(shown.parse::<Filter>().unwrap(), filter);
    }
}

#[test]
fn a_condition_that_filters_lack_is_refused() {
    for text in [
        "a LIKE 'x' ESCAPE '!'",
        "a = 1 XOR b = 2",
        "NOT a = 1",
        "a = 1 || b = 2",
        "BINARY a = 'x'",
        "a < b",
        "a > :m",
        "a = ?1",
    ] {
        assert!(text.parse::<Filter>().is_err(), "{text}");
    }
}

#[test]
fn a_pattern_is_decided_only_where_every_collation_agrees() {
    for (pattern, text, expected) in [
        ("_transient_%", "_transient_timeout_x", Some(true)),
        (r"\_transient\_%", "atransients", Some(false)),
        ("_transient_%", "siteurl", Some(false)),
        ("abc%", "ABCD", None),
        ("%b%d", "abcbd", Some(true)),
        ("%b%d", "abcbde", Some(false)),
        ("caf%", "Café", None),
        ("tea%", "coffee ☕", Some(false)),
        ("%tea", "coffee ☕", None),
    ] {
        assert_eq!(contains(&format!("a LIKE '{pattern}'"), &folding(text)), expected, "{pattern} {text}");
    }
    assert_eq!(contains("a NOT LIKE 'x%'", &Value::Null), Some(false));
    assert_eq!(contains("a LIKE '1%'", &Value::Int(10)), None);
}

#[test]
fn a_range_is_decided_for_numbers_dates_and_tree_paths() {
    let date = |text| Value::text(text, Collation::Date);
    for (filter, value, expected) in [
        ("a BETWEEN 2 AND 9", Value::Int(9), Some(true)),
        ("a < '9'", Value::Int(10), Some(false)),
        ("a < '2020-03-01 10:00:00.5'", date("2020-03-02"), Some(false)),
        ("a < '2020-03-01 10:00:00'", date("2020-03-01 09:00:00"), Some(true)),
        ("a < '2020-02-30'", date("2020-03-02"), None),
        ("a BETWEEN '00010002' AND '0001000Z'", folding("00020001"), Some(false)),
        ("a > 'a-b'", folding("a_b"), None),
    ] {
        assert_eq!(contains(filter, &value), expected, "{filter} {value:?}");
    }
}

#[test]
fn texts_beyond_ascii_are_told_apart_by_their_letters_and_not_their_accents() {
    for (literal, text, expected) in [
        ("привет", "пока", Some(false)),
        ("ёлка", "ЕЛКА", None),
        ("café", "tea", Some(false)),
        ("café", "CAFE ", None),
        ("東京", "大阪", Some(false)),
        ("straße", "strasse", None),
        ("straße", "weg", Some(false)),
    ] {
        assert_eq!(contains(&format!("a = '{literal}'"), &folding(text)), expected, "{literal} {text}");
    }
    assert_eq!(folding("café").key(), folding("CAFE ").key());
    assert_ne!(folding("привет").key(), folding("пока").key());
}

#[test]
fn a_list_of_ids_matches_every_row_until_it_is_bound_and_reads_back_either_way() {
    let list = IdList::new("Site", &"root".into()).unwrap();
    let unbound = list.filter(&"id".into()).or("id = 9".parse().unwrap()).to_string();
    assert_eq!(contains(&unbound, &Value::Int(5)), None);
    for (ids, expected) in [(&[3, 4][..], "id IN (9, 3, 4)"), (&[], "id IN (9, 0)")] {
        let mut rows: Filter = unbound.parse().unwrap();
        list.bind(&mut rows, ids);
        assert_eq!(rows.to_string(), expected);
    }
    assert_eq!(IdList::new("a$b", &"c".into()), None);
}
