//! Binlog files. Those in `tests/binlogs` were written by the servers that they are named for.

use std::path::Path;

use mapping::Schemas;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::harness::line;

fn lines(bytes: &[u8]) -> Result<Vec<String>, rowfresh_invalidator::Error> {
    let mut lines = Vec::new();
    rowfresh_invalidator::read_file(bytes, &Schemas::new("test"), |changes| lines.extend(changes.iter().map(line)))?;
    Ok(lines)
}

fn samples() -> Vec<(String, Vec<u8>)> {
    let files = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/binlogs").read_dir().unwrap().map(Result::unwrap);
    files.map(|file| (file.file_name().into_string().unwrap(), std::fs::read(file.path()).unwrap())).collect()
}

#[test]
fn every_sample_is_read_down_to_its_rows() {
    for (name, bytes) in samples() {
        let lines = lines(&bytes).unwrap();
        println!("{name}: {lines:?}");
        assert!(lines.iter().any(|line| line.contains('>')), "{name}: {lines:?}");
        assert!(!lines.iter().any(|line| line.contains("unreadable")), "{name}: {lines:?}");
    }
}

#[test]
fn a_damaged_file_gives_changes_or_an_error_and_a_cut_one_an_error() {
    let mut random = StdRng::seed_from_u64(1);
    assert!(lines(b"").is_err() && lines(b"SELECT 1").is_err());
    for (name, bytes) in samples() {
        assert!(lines(&bytes[..bytes.len() - 1]).is_err(), "{name}");
        for _ in 0..300 {
            let mut damaged = bytes.clone();
            damaged[random.random_range(0..bytes.len())] = random.random();
            let _ = lines(&damaged);
        }
    }
}

#[test]
fn a_transaction_that_does_not_decompress_changes_everything() {
    const ZSTD: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];
    for (_, mut bytes) in samples().into_iter().filter(|(name, _)| name.contains("compression")) {
        let frame = bytes.windows(4).position(|start| start == ZSTD).unwrap();
        bytes[frame] = 0;
        assert!(lines(&bytes).unwrap().contains(&"* unreadable-event".into()));
    }
}
