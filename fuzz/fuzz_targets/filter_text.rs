//! A filter that parses is printed as text that parses to the same filter, as the mapping file needs.

#![no_main]

use mapping::Filter;

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(filter) = text.parse::<Filter>() {
        let printed = filter.to_string();
        assert_eq!(printed.parse::<Filter>().ok(), Some(filter), "{printed}");
    }
});
