mod inference;

use rowfresh_mapping::{Change, Mapping, Pattern, Widening, digest, text};

fn found(pattern: &str, target: &str) -> Option<Vec<String>> {
    Some(pattern.parse::<Pattern>().unwrap().matches(target)?.into_values().collect())
}

#[test]
fn a_pattern_takes_exactly_its_own_urls() {
    assert_eq!(found("/{a:int}/{b}/", "/2024/caf%C3%A9+x/").unwrap(), ["2024", "café+x"]);
    assert_eq!(found("/?do=view&q={q}", "/?q=a+b&do=view").unwrap(), ["a b"]);
    assert_eq!(found("/map-{n:int}.xml", "/map-12.xml").unwrap(), ["12"]);
    assert_eq!(found("/{a}", "/%FF").unwrap(), [""; 0]);
    for target in ["/i/x?id=1", "/i/1", "/i/1?id=", "/i/1?id=1&id=2", "/i/1?id=1&x=2", "/i/1/?id=1", "/i/?id=1"] {
        assert_eq!(found("/i/{n:int}?id={id}", target), None, "{target}");
    }
    for bad in ["item", "/{a", "/}a{", "/{a}{b}", "/{a}/{a}", "/{a b}", "/?a=1&a=2"] {
        assert!(bad.parse::<Pattern>().is_err(), "{bad}");
    }
}

const FILE: &str = r#"{"version": 1, "tables": {"Item": ["ID"], "stats.hits": []}, "routes": [
    {"route": "/{a}/{b}", "anonymous": "shared", "depends": [{"table": "ITEM", "columns": ["Id"]}]},
    {"route": "/tag/{b}", "anonymous": "never", "depends": []}]}"#;

#[test]
fn the_most_specific_route_wins() {
    let mapping = Mapping::parse(FILE.as_bytes()).unwrap();
    assert_eq!(mapping.find("/tag/x").unwrap().0, 1);
    assert_eq!(mapping.find("/other/x").unwrap().0, 0);
}

#[test]
fn the_file_reads_the_same_however_it_was_saved_or_ordered() {
    let clean = Mapping::parse(FILE.to_lowercase().as_bytes()).unwrap();
    let windows = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
    for bytes in [windows.clone().into_bytes(), windows.encode_utf16().flat_map(u16::to_be_bytes).collect()] {
        assert_eq!(Mapping::parse(&bytes).unwrap(), clean);
    }
    let mut reversed = clean.clone();
    reversed.routes.reverse();
    assert_eq!(reversed.to_json(), clean.to_json());
    assert_eq!(text::decode(b"a\ncaf\xe9").unwrap_err().line, 2);
}

#[test]
fn a_write_to_another_applications_schema_is_not_widened() {
    let mapping = Mapping::parse(FILE.as_bytes()).unwrap();
    for (table, widened) in [("item", false), ("new", true), ("stats.new", true), ("other.new", false)] {
        let change = Change::Table { table: table.into(), columns: None, why: Widening("test") };
        assert_eq!(mapping.widen(&change).is_some(), widened, "{table}");
    }
}

#[test]
fn a_digest_sees_all_but_incidental_headers_and_masked_spans() {
    let masks = [String::from(r"took \d+").try_into().unwrap()];
    let of = |status, name, body: &str| digest(status, [(name, body.as_bytes())], body.as_bytes(), &masks);
    assert_eq!(of(200, "date", "a took 1"), of(200, "etag", "a took 22"));
    for other in [of(404, "date", "a"), of(200, "location", "a"), of(200, "date", "b")] {
        assert_ne!(of(200, "date", "a"), other);
    }
}
