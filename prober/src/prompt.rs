//! Questions for the operator.

use std::io;

/// Asks on standard error, and returns the next line of standard input, trimmed and in lower case.
pub fn ask(question: &str) -> io::Result<String> {
    eprint!("{question} ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(answer.trim().to_lowercase())
}
