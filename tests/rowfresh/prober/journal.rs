//! The journal that a killed run leaves, and what later runs do with it.

use std::process::Stdio;

use axum::response::{IntoResponse, Response};
use tokio::{io::AsyncWriteExt, process::Command};

use super::{Db, Staging, run, said, stall::kill_map_after};

/// Staging before a run of release 0.1.0, and all that the run left when it was killed.
const RELEASE_BEFORE: &str = include_str!("../../../fixtures/releases/ae6b342/journal-before.sql");
const RELEASE_KILLED: &str = include_str!("../../../fixtures/releases/ae6b342/journal-killed.sql");

const MID_MUTATION: &[&str] = &["SET `words`", "COMMIT"];

async fn notes(db: Db, _: String) -> Response {
    db.rows("INSERT INTO hit VALUES ()").await;
    db.text("SELECT words FROM note").await.into_response()
}

/// Replaces staging with what release 0.1.0 left.
fn load_release(staging: &Staging) {
    staging.database.sql(&format!("DROP DATABASE staging_copy; {RELEASE_KILLED}"));
}

fn rows(staging: &Staging) -> String {
    staging.sql("SELECT * FROM note; SELECT * FROM hit; SELECT * FROM tally")
}

/// Asserts that neither `map --yes --force` nor `restore` goes on or changes anything, and that both say why.
async fn assert_refused(staging: &Staging, origin: &str, why: &str) {
    let before = staging.state();
    for command in [staging.probing("map", origin), staging.prober(&["restore"])] {
        let message = run(command, false).await;
        assert!([why, "--journal discard", "--journal apply"].iter().all(|part| message.contains(part)), "{message}");
        assert_eq!(staging.state(), before);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn restore_and_map_mend_what_the_first_release_left_when_it_was_killed() {
    let staging = Staging::new("/", RELEASE_BEFORE);
    let ((origin, _), before) = (staging.serve(notes).await, staging.state());
    for command in [staging.prober(&["restore"]), staging.probing("map", &origin)] {
        load_release(&staging);
        assert_ne!(staging.state(), before);
        run(command, true).await;
        assert_eq!(staging.state(), before);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_first_releases_journal_is_not_applied_to_a_table_that_is_younger_or_has_gained_rows() {
    let staging = Staging::new("/", "");
    let (origin, _) = staging.serve(notes).await;
    load_release(&staging);
    staging.sql("INSERT INTO note VALUES (8, 'from live', 0)");
    assert_refused(&staging, &origin, "staging_copy.note has rows").await;
    // A table's age is known to the second.
    staging.sql(
        "DO SLEEP(1.1); CREATE TABLE fresh LIKE note; INSERT INTO fresh VALUES (1, 'from live', 0);
         DROP TABLE note; RENAME TABLE fresh TO note",
    );
    assert_refused(&staging, &origin, "staging_copy.note was created anew").await;

    let refreshed = rows(&staging);
    run(staging.prober(&["restore", "--journal", "discard"]), true).await;
    assert_eq!(rows(&staging), refreshed);
    assert_eq!(staging.sql("SHOW TRIGGERS").lines().count(), 2, "the triggers that were set aside are back");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_journal_of_a_later_format_is_left_alone() {
    let staging = Staging::new("/", "");
    load_release(&staging);
    staging.sql(
        "INSERT INTO rowfresh_journal_staging_copy_ce5fef04._sqlx_migrations VALUES (99, 'later', NOW(), 1, '', 0)",
    );
    let before = staging.state();
    assert!(run(staging.prober(&["restore"]), false).await.contains("use the prober that wrote it"));
    assert_eq!(staging.state(), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_staging_that_was_reloaded_after_a_kill_keeps_its_rows_until_the_journal_is_discarded() {
    let staging = Staging::new("/", RELEASE_BEFORE);
    let (origin, _) = staging.serve(notes).await;
    kill_map_after(&staging, &origin, MID_MUTATION).await;
    staging.sql("DROP TABLE hit, note, tally");
    assert_refused(&staging, &origin, "staging_copy.hit is gone").await;
    assert!(run(staging.prober(&["restore", "--journal", "apply"]), false).await.contains("its rows are safe in"));
    staging.sql(&RELEASE_BEFORE.replace("café", "from live"));
    assert_refused(&staging, &origin, "staging_copy.note was created anew").await;

    let refreshed = rows(&staging);
    staging.map(&origin, &["--journal", "discard"]).await;
    assert_eq!(rows(&staging), refreshed);
    assert_eq!(staging.sql("SHOW DATABASES LIKE 'rowfresh%'"), "");
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_that_were_written_after_a_kill_are_overwritten_only_if_the_journal_is_applied() {
    let staging = Staging::new("/", &format!("{RELEASE_BEFORE} CREATE TABLE unread (n INT)"));
    let ((origin, _), before) = (staging.serve(notes).await, staging.state());
    let long_ago = "UPDATE rowfresh_journal_staging_copy_ce5fef04.table_state SET noted = noted - 600";
    let writes = [
        ("UPDATE note SET words = 'from live' WHERE id = 7", "note"),
        ("INSERT INTO unread VALUES (1)", "unread"),
        // The application writes this table too, but not so long after the run.
        (&format!("{long_ago}; UPDATE tally SET n = 50"), "tally"),
    ];
    for (write, table) in writes {
        kill_map_after(&staging, &origin, MID_MUTATION).await;
        staging.sql(write);
        assert_refused(&staging, &origin, &format!("staging_copy.{table} has rows")).await;
        run(staging.prober(&["restore", "--journal", "apply"]), true).await;
        assert_eq!(staging.state(), before, "{write}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn on_a_terminal_the_operator_is_asked_and_yes_is_no_answer() {
    let staging = Staging::new("/", RELEASE_BEFORE);
    let before = staging.state();
    load_release(&staging);
    staging.sql("INSERT INTO note VALUES (8, 'from live', 0)");
    for (answer, restores) in [("yes\n", false), ("apply\n", true)] {
        let mut terminal = Command::new("script");
        terminal.args(["-qec", "\"$PROBER\" restore", "/dev/null"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        terminal.env("PROBER", env!("CARGO_BIN_EXE_prober")).env("PROBER_DATABASE", &staging.url);
        let mut terminal = terminal.env("SHELL", "/bin/sh").kill_on_drop(true).spawn().unwrap();
        let mut keyboard = terminal.stdin.take().unwrap();
        keyboard.write_all(answer.as_bytes()).await.unwrap();
        let message = said(&terminal.wait_with_output().await.unwrap());
        assert!(message.contains("Type `apply`"), "{message}");
        assert_eq!(staging.state() == before, restores, "{message}");
    }
}
