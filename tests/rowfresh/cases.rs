//! Situations from public bug reports about page caches, from `prober map` to the visitor: `lab/cases.py`.

use std::{net::TcpListener, path::Path, process::Command};

#[test]
fn every_situation_from_a_bug_report_comes_out_right() {
    // It takes seven ports in a row, and these lie below those that the system hands out.
    let is_free = |first: &u16| (*first..first + 7).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok());
    let port = (21_000..22_000).step_by(10).find(is_free).unwrap();
    let mut cases = Command::new("python3");
    cases.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/lab/cases.py")).env("PYTHONDONTWRITEBYTECODE", "1");
    let output =
        cases.arg(Path::new(env!("CARGO_BIN_EXE_prober")).parent().unwrap()).arg(port.to_string()).output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && said.contains("45 of 45 pass"), "{said}");
}
