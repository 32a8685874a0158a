//! What a URL's spelling tells about it.

use mapping::{
    target::{TRACKING, parameters, path, without},
    text::listed,
};

const STATIC: &str = "7z avi avif bmp bz2 css doc docx eot gif gz ico jpeg jpg js map mjs mov mp3 mp4 ogg otf pdf png \
    ppt pptx rar svg tar tgz tif tiff ttf wasm wav webm webp woff woff2 xls xlsx zip";
const ACTIONS: &str = "activate add approve cancel clear confirm cron deactivate delete destroy disable enable flush \
    install logoff logout purge remove reset revoke signoff signout spam subscribe toggle trash unsubscribe upgrade \
    verify vote";
/// Under a query key such as `action`, the values that only show something.
const VIEWS: &str = "browse display history index list read search show view";
const SECRETS: &str = "csrf nonce password secret session signature token";

pub fn is_static(target: &str) -> bool {
    path(target).rsplit_once('.').is_some_and(|(_, extension)| listed(STATIC, &extension.to_lowercase()))
}

/// Whether fetching it may sign out or change something, or it carries somebody's secret.
pub fn is_action(target: &str) -> bool {
    let target = target.to_lowercase();
    // A longer run of words is a title, such as `how-to-delete-a-file`.
    let acts = |piece: &str| {
        let words: Vec<_> = piece.split(|c: char| !c.is_ascii_alphabetic()).filter(|word| !word.is_empty()).collect();
        let pairs = words.windows(2).map(<[&str]>::concat);
        words.len() <= 3 && words.iter().map(ToString::to_string).chain(pairs).any(|word| listed(ACTIONS, &word))
    };
    path(&target).split('/').any(acts)
        || parameters(&target).any(|(key, value)| {
            let commands = listed("action cmd do op task", key) && !listed(VIEWS, value);
            commands || acts(key) || acts(value) || SECRETS.split(' ').any(|secret| key.contains(secret))
        })
}

pub fn without_tracking(target: &str) -> String {
    without(target, &TRACKING)
}
