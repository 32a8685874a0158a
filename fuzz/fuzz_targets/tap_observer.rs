//! No conversation between a client and a server makes the tap's observer panic.

#![no_main]

libfuzzer_sys::fuzz_target!(|conversation: &[u8]| {
    rowfresh::tap::fuzz_observer(conversation);
});
