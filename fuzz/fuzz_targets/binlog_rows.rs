//! No binlog file makes the decoder panic, and each row that it gives has one value for each column.

#![no_main]

use mapping::{Change, Schemas};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let _ = invalidator::read_file(file, &Schemas::new("app"), |changes| {
        for change in changes {
            if let Change::Row(change) = change {
                assert!(change.rows().all(|row| row.len() == change.columns.len()));
            }
        }
    });
});
