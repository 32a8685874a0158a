//! MySQL's global transaction identifiers.

use std::ops::RangeInclusive;

/// The name of one transaction.
#[derive(Clone)]
pub struct Gtid {
    /// The UUID of the server that ran it, followed by `:tag` if it has one.
    source: String,
    number: u64,
}

impl Gtid {
    pub fn new(uuid: [u8; 16], tag: Option<&str>, number: u64) -> Self {
        let hex = format!("{:032x}", u128::from_be_bytes(uuid));
        let uuid = [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-");
        Self { source: source(&uuid, tag.unwrap_or_default()), number }
    }
}

/// Ranges of transactions, each with its source.
#[derive(Default)]
pub struct GtidSet(Vec<(String, RangeInclusive<u64>)>);

impl GtidSet {
    /// Reads `uuid:1-5:7:tag:1,uuid:3`, as in `gtid_executed`. In `gtid_owned`, `#thread` follows each number.
    pub fn parse(text: &str) -> Option<Self> {
        let mut ranges = Vec::new();
        for entry in text.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
            let (uuid, parts) = entry.split_once(':')?;
            let mut tag = "";
            for part in parts.split(':') {
                if part.starts_with(|first: char| first.is_ascii_digit()) {
                    let range = part.split_once('#').map_or(part, |(range, _thread)| range);
                    let (first, last) = range.split_once('-').unwrap_or((range, range));
                    ranges.push((source(uuid, tag), first.parse().ok()?..=last.parse().ok()?));
                } else {
                    tag = part;
                }
            }
        }
        Some(Self(ranges))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, gtid: &Gtid) -> bool {
        self.0.iter().any(|(source, range)| range.contains(&gtid.number) && *source == gtid.source)
    }

    /// Keeps the ranges that `other` has too. That is the intersection if each range is one transaction.
    pub fn retain_shared(&mut self, other: &Self) {
        self.0.retain(|range| other.0.contains(range));
    }
}

fn source(uuid: &str, tag: &str) -> String {
    if tag.is_empty() { uuid.to_lowercase() } else { format!("{uuid}:{tag}").to_lowercase() }
}

#[test]
fn a_set_tells_apart_sources_tags_and_gaps() {
    let (a, b) = ("aaaaaaaa-aaaa-aaaa-aaaa-aaaaaaaaaaaa", "bbbbbbbb-bbbb-bbbb-bbbb-bbbbbbbbbbbb");
    let set = GtidSet::parse(&format!("{a}:1-3:5:batch:4,\n{b}:9#12")).unwrap();
    let held = |uuid, tag| Vec::from_iter((1..10).filter(|number| set.contains(&Gtid::new([uuid; 16], tag, *number))));
    assert_eq!([held(0xaa, None), held(0xaa, Some("batch")), held(0xbb, None)], [vec![1, 2, 3, 5], vec![4], vec![9]]);
    assert!(GtidSet::parse("").unwrap().is_empty() && GtidSet::parse(&format!("{a}:1-x")).is_none());
}
