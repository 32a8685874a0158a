//! The access log: the combined format, then the `Cache-Status` detail and the seconds until the response's head.

use std::{
    fs::File,
    io::{BufWriter, Write},
    net::IpAddr,
    path::Path,
    sync::mpsc,
    time::Instant,
};

use anyhow::anyhow;
use http::{StatusCode, header, request::Parts};

use crate::reason::Reason;

/// Lines that the disk has not taken yet. Beyond this they are lost, and no visitor waits.
const BACKLOG: usize = 16_384;

#[derive(Clone)]
pub struct AccessLog(mpsc::SyncSender<String>);

/// A request's line, as far as it is known before the response.
pub struct Entry {
    log: AccessLog,
    began: Instant,
    before: String,
    after: String,
}

impl AccessLog {
    /// The file is closed once the last clone has gone.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let file = File::options().create(true).append(true).open(path);
        let file =
            file.map_err(|error| anyhow!("cannot open the access log {}: {error}; check the path", path.display()))?;
        let (sender, lines) = mpsc::sync_channel::<String>(BACKLOG);
        std::thread::spawn(move || {
            let (mut file, mut failing) = (BufWriter::new(file), false);
            while let Ok(first) = lines.recv() {
                let written =
                    [first].into_iter().chain(lines.try_iter()).try_for_each(|line| file.write_all(line.as_bytes()));
                let error = written.and_then(|()| file.flush()).err();
                if let (false, Some(error)) = (std::mem::replace(&mut failing, error.is_some()), error) {
                    tracing::warn!("cannot write the access log: {error}");
                }
            }
        });
        Ok(Self(sender))
    }

    pub fn begin(&self, request: &Parts, client: IpAddr) -> Entry {
        let time = jiff::Timestamp::now().strftime("%d/%b/%Y:%H:%M:%S +0000");
        let target = inputs::secrets::redact(request.uri.path_and_query().map_or("/", |target| target.as_str()));
        let text = |name| request.headers.get(name).map_or(&b"-"[..], |value| value.as_bytes());
        // Another site's query is not ours to keep.
        let referrer = text(header::REFERER).split(|byte| *byte == b'?').next().unwrap_or_default();
        Entry {
            log: self.clone(),
            began: Instant::now(),
            before: format!(
                "{client} - - [{time}] \"{} {} {:?}\"",
                request.method,
                quoted(target.as_bytes()),
                request.version
            ),
            after: format!("\"{}\" \"{}\"", quoted(referrer), quoted(text(header::USER_AGENT))),
        }
    }
}

impl Entry {
    pub fn end(self, status: StatusCode, size: Option<u64>, reason: Reason) {
        let Self { log, began, before, after } = self;
        let size = size.map_or("-".into(), |size| size.to_string());
        let (status, seconds) = (status.as_u16(), began.elapsed().as_secs_f64());
        let _ = log.0.try_send(format!("{before} {status} {size} {after} {} {seconds:.6}\n", reason.label()));
    }
}

/// Text that cannot end its field or its line.
fn quoted(bytes: &[u8]) -> String {
    let plain = |byte: &u8| matches!(byte, b' '..=b'~') && !b"\"\\".contains(byte);
    bytes.iter().fold(String::with_capacity(bytes.len()), |mut text, byte| {
        if plain(byte) {
            text.push(char::from(*byte))
        } else {
            text += &format!("\\x{byte:02X}")
        }
        text
    })
}
