//! No access log makes its parser panic.

#![no_main]

libfuzzer_sys::fuzz_target!(|log: &str| {
    let mut parser = inputs::access_log::Parser::default();
    for line in log.lines() {
        parser.parse(line);
    }
});
