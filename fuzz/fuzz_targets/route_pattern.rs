//! The input is a route pattern and, on a second line, a request target. The pattern survives printing, and a match
//! gives values only to its parameters.

#![no_main]

use mapping::Pattern;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (pattern, target) = text.split_once('\n').unwrap_or((text, "/"));
    let Ok(pattern) = pattern.parse::<Pattern>() else { return };
    assert_eq!(pattern.to_string().parse::<Pattern>().ok().as_ref(), Some(&pattern));
    if let Some(parameters) = pattern.matches(target) {
        assert!(parameters.keys().all(|found| pattern.parameters().any(|name| name == found)));
        pattern.spell(&parameters);
    }
});
