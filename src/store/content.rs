//! A page's body in one coding. A large one that is asked for often is also kept in a file in memory, from which the
//! kernel sends it without copying.

use std::{
    fs::File,
    io::Write,
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Below this, a second system call costs more than the copy that it saves. Above it, making the file would hold up a hit.
const MIRRORED: std::ops::RangeInclusive<usize> = 16 << 10..=2 << 20;
/// The most mirrors at once, since each holds a file descriptor.
pub const MOST_MIRRORS: u64 = 1024;

/// A page's body in one coding.
#[derive(Debug, Default)]
pub struct Content {
    /// The bytes, which every response shares.
    pub bytes: Bytes,
    mirror: OnceLock<Arc<Mirror>>,
    head: OnceLock<Box<[u8]>>,
}

/// A file that holds the same bytes, and never changes.
#[derive(Debug)]
pub struct Mirror {
    /// The body that the file holds.
    pub bytes: Bytes,
    /// The file, which lives in memory.
    pub file: File,
    _room: OwnedSemaphorePermit,
}

/// The room for mirrors, in KiB: a sixteenth of the store's size, on top of it.
pub struct Mirrors {
    room: Arc<Semaphore>,
    /// What a mirror takes at least, which bounds their number.
    least: u64,
}

impl From<Bytes> for Content {
    fn from(bytes: Bytes) -> Self {
        Self { bytes, ..Self::default() }
    }
}

/// A copy may go into a page with other headers, so it has no head yet.
impl Clone for Content {
    fn clone(&self) -> Self {
        Self { bytes: self.bytes.clone(), mirror: self.mirror.clone(), head: OnceLock::new() }
    }
}

impl Content {
    /// The text of the head that verbatim hits send before these bytes. The first of them makes it.
    pub(crate) fn head(&self, make: impl FnOnce() -> Vec<u8>) -> &[u8] {
        self.head.get_or_init(|| make().into())
    }
}

impl Mirrors {
    pub fn new(capacity: u64) -> Self {
        let room = capacity / 16 / 1024;
        Self { room: Arc::new(Semaphore::new(room as usize)), least: room.div_ceil(MOST_MIRRORS) }
    }

    /// The content's mirror, which is made now if the page is `popular` and there is room.
    pub fn of<'a>(&self, content: &'a Content, popular: bool) -> Option<&'a Arc<Mirror>> {
        if content.mirror.get().is_some() || !popular || !MIRRORED.contains(&content.bytes.len()) {
            return content.mirror.get();
        }
        let needed = (content.bytes.len() as u64).div_ceil(1024).max(self.least);
        let room = self.room.clone().try_acquire_many_owned(needed.try_into().ok()?).ok()?;
        let mut file = memory_file()?;
        file.write_all(&content.bytes).ok()?;
        Some(content.mirror.get_or_init(|| Arc::new(Mirror { bytes: content.bytes.clone(), file, _room: room })))
    }
}

#[cfg(target_os = "linux")]
fn memory_file() -> Option<File> {
    rustix::fs::memfd_create("rowfresh-page", rustix::fs::MemfdFlags::CLOEXEC).ok().map(File::from)
}

#[cfg(not(target_os = "linux"))]
fn memory_file() -> Option<File> {
    None
}
