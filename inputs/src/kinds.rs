//! What a URL's spelling tells about it. The verdicts are guesses from English words, so they lean to caution: a page
//! that is taken for an action is only left out, while an action that is taken for a page is carried out.

use mapping::{
    target::{parameters, path, without},
    text::listed,
};

use crate::{secrets::is_secret, words::words};

const STATIC_EXTENSIONS: &str = "7z avi avif bmp bz2 css doc docx eot gif gz ico jpeg jpg js map mjs mov mp3 mp4 ogg \
    otf pdf png ppt pptx rar svg tar tgz tif tiff ttf wasm wav webm webp woff woff2 xls xlsx zip";
const SCRIPT_EXTENSIONS: &str = "action ashx asp aspx cfm cgi do htm html js json jsp php pl";

/// Verbs that make an action of any short name, wherever it stands.
const DESTRUCTIVE: &str = "approve cron deactivate delete destroy downvote erase logoff logout optout purge reindex \
    remove revoke signoff signout toggle truncate unapprove unban unblock unfollow unlike unpublish unsubscribe upvote";
/// Verbs that are also common in the names of products and articles, as in `clear-phone-case`.
const AMBIGUOUS: &str = "activate add cancel clear confirm disable enable flush install reset spam subscribe trash \
    upgrade verify vote";
/// Verbs so common in names that they make an action only alone, or with nothing but [`OBJECTS`].
const COMMON: &str = "accept ban decline del dismiss drop empty favorite favourite follow import like lock mark publish \
    rebuild reject resend restart restore rm save send set star switch sync unlock unwatch update";
const OBJECTS: &str = "account all as basket cache cart comment currency email from item mail order post read status to \
    user wishlist";

/// Directories whose pages are named by their subject, which may be a bare verb: `/docs/install`.
const MANUALS: &str = "doc docs documentation faq guide guides handbook help howto kb learn manual reference tutorial \
    tutorials wiki";
/// Directories whose pages are named by a title: `/category/add-ons`.
const CATALOGUES: &str = "article articles blog brand brands catalog catalogue categories category collection \
    collections news post posts product products shop tag tags topic topics";

/// Query names whose value is a command, and the commands that only show something.
const COMMAND_NAMES: &str = "act action cmd command do op task";
const VIEWS: &str = "browse display history index list read search show view";
/// Query names whose value is what a visitor searched for.
const SEARCH_NAMES: &str = "keyword keywords q query s search term";

/// A name of more words than this is a title, such as `how-to-delete-a-file`.
const LONGEST_COMMAND: usize = 3;

/// Whether a URL names an image, a script, a style sheet, a font or a download.
pub fn is_static(target: &str) -> bool {
    path(target).rsplit_once('.').is_some_and(|(_, extension)| listed(STATIC_EXTENSIONS, &extension.to_lowercase()))
}

/// Whether requesting a URL may sign somebody out or change something, or the URL carries somebody's secret. Nothing
/// requests such a URL unless the user has listed it.
pub fn is_action(target: &str) -> bool {
    path_acts(target) || parameters(target).any(|(name, value)| parameter_acts(name, value))
}

/// A URL without the parameters that only tell where a visitor came from, as the server keys it by default.
pub fn without_tracking(target: &str) -> String {
    without(target, mapping::known::PARAMETERS)
}

fn path_acts(target: &str) -> bool {
    let segments: Vec<_> = path(target).split('/').filter(|segment| !segment.is_empty()).collect();
    let Some((last, directories)) = segments.split_last() else { return false };
    let is_in = |list: &str, directory: &&str| listed(list, &directory.to_lowercase());
    // An action needs to be told what to act on: by a query, by a number before it, or by a further segment.
    let has_argument = target.contains('?') || directories.last().is_some_and(|before| before.parse::<u64>().is_ok());
    let is_subject = !has_argument && directories.iter().any(|directory| is_in(MANUALS, directory));
    let is_title = !has_argument && directories.last().is_some_and(|directory| is_in(CATALOGUES, directory));
    let last_acts = match Verb::of(last) {
        Some(Verb::Destructive) => true,
        Some(Verb::Command) => !is_subject && !is_static(target),
        Some(Verb::InPhrase) => !is_subject && !is_title && !is_static(target),
        None => false,
    };
    last_acts || directories.iter().any(|directory| Verb::of(directory).is_some())
}

fn parameter_acts(name: &str, value: &str) -> bool {
    let lower = name.to_lowercase();
    let is_command = listed(COMMAND_NAMES, &lower) && !listed(VIEWS, &value.to_lowercase());
    // A value may be a path, as in `?route=cart/add`. Drupal routes by `q`, so a search term with a slash counts too.
    let is_search_term = listed(SEARCH_NAMES, &lower) && !value.contains('/');
    let value_acts = || value.replace("%2F", "/").replace("%2f", "/").split('/').any(|piece| Verb::of(piece).is_some());
    is_command || is_secret(name, value) || Verb::of(name).is_some() || (!is_search_term && value_acts())
}

/// How a short name holds a verb.
enum Verb {
    /// It holds one of [`DESTRUCTIVE`].
    Destructive,
    /// It is a verb alone, or with an object that commands have: `clear`, `add-to-cart`.
    Command,
    /// It holds one of [`AMBIGUOUS`] among other words: `clear-history`, but also `clear-phone-case`.
    InPhrase,
}

impl Verb {
    fn of(name: &str) -> Option<Self> {
        let mut words = words(name);
        if name.contains('.') {
            words.pop_if(|extension| listed(SCRIPT_EXTENSIONS, extension));
        }
        if words.len() > LONGEST_COMMAND {
            return None;
        }
        // `log-out` is one verb in two words, and `addtocart` three words in one.
        let joined: Vec<_> = words.windows(2).map(<[String]>::concat).collect();
        let has = |verbs: &str| words.iter().chain(&joined).any(|word| starts_command(verbs, word));
        let others = words.iter().filter(|word| !listed(OBJECTS, word)).count();
        match (has(DESTRUCTIVE), has(AMBIGUOUS)) {
            (true, _) => Some(Self::Destructive),
            (_, ambiguous) if others == 1 && (ambiguous || has(COMMON)) => Some(Self::Command),
            (_, true) => Some(Self::InPhrase),
            _ => None,
        }
    }
}

/// Whether a word is one of the verbs, alone or run together with objects: `delete`, `deleteall`, `addtocart`.
fn starts_command(verbs: &str, word: &str) -> bool {
    let is_object = |rest: &str| rest != "to" && rest != "as" && listed(OBJECTS, rest);
    let is_objects = |rest: &str| ["", "to", "from"].iter().any(|link| rest.strip_prefix(link).is_some_and(is_object));
    verbs.split(' ').filter_map(|verb| word.strip_prefix(verb)).any(|rest| rest.is_empty() || is_objects(rest))
}
