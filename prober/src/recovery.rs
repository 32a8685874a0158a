//! What becomes of the journal that a killed run has left.

use std::io::IsTerminal;

use crate::{
    error::{Result, RunError},
    options::JournalChoice,
    prompt::ask,
    staging::{
        connection::Connection,
        journal::{Journal, foreign_changes, refill},
    },
};

/// Applies or discards the journal, if there is one, and says which. Without a `choice` it is applied, unless that
/// would overwrite changes that are not the killed run's; only the operator can decide then.
pub async fn recover(db: &mut Connection, choice: Option<JournalChoice>) -> Result<Option<JournalChoice>> {
    let Some(journal) = Journal::open(db).await? else { return Ok(None) };
    let choice = match choice {
        Some(choice) => choice,
        None => decide(db, &journal).await?,
    };
    match choice {
        JournalChoice::Apply => refill::apply(db, journal).await?,
        JournalChoice::Discard => refill::discard(db, journal).await?,
    }
    Ok(Some(choice))
}

async fn decide(db: &mut Connection, journal: &Journal) -> Result<JournalChoice> {
    let changes = foreign_changes::find(db, journal).await?;
    if changes.is_empty() {
        return Ok(JournalChoice::Apply);
    }
    eprintln!("A run that was killed has left a journal, but staging is no longer as the journal describes it:");
    changes.iter().for_each(|change| eprintln!("  {change}"));
    let question = "Type `apply` to put back the rows from before that run, or `discard` to keep them as they are now:";
    let answer = if std::io::stdin().is_terminal() { ask(question)? } else { String::new() };
    clap::ValueEnum::from_str(&answer, true).map_err(|_| RunError::ForeignChanges(changes))
}
