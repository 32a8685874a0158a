//! The state file: the shared pages, what has been learned, and the place in the binlog up to which both hold.
//!
//! It is a line with its version, and then [`frames`]: a [`Head`], each [`page`], and an empty one. A start takes the
//! file away before it serves, so a crash cannot bring back a page that has been purged since.

mod frames;
mod page;
mod redaction;
mod watch;

use std::{
    fs::{self, DirBuilder, File},
    io::{self, BufReader, BufWriter, Seek},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use anyhow::Context;
use invalidator::Bookmark;
use serde::{Deserialize, Serialize};

pub use self::page::SavedKey;
use self::{
    frames::{FrameReader, FrameWriter},
    page::{Restorer, SavedPage},
};
use crate::{
    prefetching::{demand::Interest, patterns::Rule},
    site::Experience,
    store::{Distrusted, Page, Store},
};

const NAME: &str = "state";

/// Why a state file is not used.
#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    #[error("the file is of another version of rowfresh")]
    Version,
    #[error("the file is damaged")]
    Damaged,
    #[error("the file cannot be read: {0}")]
    Unreadable(io::Error),
    #[error("the mapping, or a setting that they were stored under, has changed")]
    OtherSettings,
    #[error("the clock has gone back, so their ages are not known")]
    Clock,
}

/// All that is saved besides the pages.
#[derive(Serialize, Deserialize)]
pub struct Head {
    /// A hash of the mapping and the settings that the pages were stored under.
    pub fingerprint: [u8; 32],
    pub saved: SystemTime,
    /// `None` without a database.
    pub bookmark: Option<Bookmark>,
    pub experience: Experience,
    /// The eviction policy's counts of transitions, as its graph lists them.
    pub transitions: Vec<(usize, usize, usize, f64)>,
    pub habits: Habits,
    pub distrusted: Vec<Distrusted>,
}

/// What the prefetcher has learned.
#[derive(Default, Serialize, Deserialize)]
pub struct Habits {
    pub rules: Vec<Rule>,
    pub demand: Vec<(SavedKey, Interest)>,
}

/// The folder of `--state-dir`.
#[derive(Clone)]
pub struct StateDir(PathBuf);

impl StateDir {
    /// Makes the folder if need be, and finds out whether it can be written.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let made =
            DirBuilder::new().recursive(true).mode(0o700).create(path).and_then(|()| tempfile::tempfile_in(path));
        made.with_context(|| format!("cannot write in {}; give --state-dir a folder of this user's", path.display()))?;
        Ok(Self(path.into()))
    }

    /// The file that the last clean stop left.
    pub fn file(&self) -> Result<Option<File>, Unusable> {
        match File::open(self.0.join(NAME)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some).map_err(Unusable::Unreadable),
        }
    }

    /// Removes that file for good.
    pub fn clear(&self) -> anyhow::Result<()> {
        match fs::remove_file(self.0.join(NAME)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| File::open(&self.0)?.sync_all()),
        }
        .with_context(|| format!("cannot remove {}; remove it yourself", self.0.join(NAME).display()))
    }

    /// Writes the file for the next start, and says how many pages it has. It is not synced: one that a power cut has
    /// spoilt is found out by its checksums.
    pub fn save(&self, head: &Head, pages: &[Arc<Page>]) -> io::Result<usize> {
        let draft = self.0.join(NAME).with_added_extension("part");
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        let count = write(&mut file, head, pages).inspect_err(|_| _ = fs::remove_file(&draft))?;
        fs::rename(draft, self.0.join(NAME))?;
        Ok(count)
    }

    /// Writes a file with no name, for a process that is to take over from this one.
    pub fn save_unnamed(&self, head: &Head, pages: &[Arc<Page>]) -> io::Result<File> {
        let mut file = tempfile::tempfile_in(&self.0)?;
        write(&mut file, head, pages)?;
        file.rewind()?;
        Ok(file)
    }
}

fn write(file: &mut File, head: &Head, pages: &[Arc<Page>]) -> io::Result<usize> {
    let (mut frames, mut count) = (FrameWriter::new(BufWriter::with_capacity(1 << 20, file))?, 0);
    frames.write(head)?;
    for page in pages.iter().filter_map(|page| SavedPage::of(page, head.saved)) {
        frames.write(&Some(page))?;
        count += 1;
    }
    frames.write(&None::<SavedPage>)?;
    frames.finish()?;
    Ok(count)
}

/// The rest of a file whose head has been read.
pub struct SavedPages(FrameReader<BufReader<File>>);

/// Reads the head of a file, which must have been saved under the same mapping and settings.
pub fn read(file: File, fingerprint: [u8; 32]) -> Result<(Head, SavedPages), Unusable> {
    let mut frames = FrameReader::new(BufReader::with_capacity(1 << 20, file))?;
    match frames.read::<Head>()? {
        head if head.fingerprint != fingerprint => Err(Unusable::OtherSettings),
        head if head.saved.elapsed().is_err() => Err(Unusable::Clock),
        head => Ok((head, SavedPages(frames))),
    }
}

impl SavedPages {
    /// Puts the pages into a store, with their checks if there is a tap to make them. After an error, the store has
    /// some of them.
    pub fn restore(mut self, store: &Arc<Store>, with_checks: bool) -> Result<(), Unusable> {
        let (ticket, mut restorer) = (store.begin(), Restorer::new(with_checks));
        while let Some(saved) = self.0.read::<Option<SavedPage>>()? {
            // A page that a smaller store cannot take is left out.
            let _ = store.insert(&ticket, Arc::new(restorer.page(saved).ok_or(Unusable::Damaged)?));
        }
        Ok(())
    }
}
