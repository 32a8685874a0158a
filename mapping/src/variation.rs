//! The parts of a request, besides its URL, that select a route's page.
//!
//! A shared page is rendered for the [`PLAIN_REQUEST`], changed only in the inputs that its route varies on. Values of
//! an input fall into *classes*, and the prober puts the classes that gave the same pages into one *group*. The page is
//! keyed by the group, and filled with a value of the group's first class.

use serde::{Deserialize, Serialize};

const CHROME: &str =
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36";
const HTML: &str = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8";

/// The headers of a visitor of whom nothing is known. The address is one that is kept for examples, so that it is
/// nobody's, and on no list of allowed networks.
pub const PLAIN_REQUEST: [(&str, &str); 4] = [
    ("accept", HTML),
    ("accept-language", "en-US,en;q=0.9"),
    ("user-agent", CHROME),
    ("x-forwarded-for", PLAIN_ADDRESS),
];

/// The address of the [`PLAIN_REQUEST`].
pub const PLAIN_ADDRESS: &str = "203.0.113.77";

/// The classes of `User-Agent`, each with the value that stands for it.
pub const AGENTS: [(&str, &str); 10] = [
    ("chrome", CHROME),
    ("firefox", "Mozilla/5.0 (Windows NT 10.0; Win64; x64; rv:140.0) Gecko/20100101 Firefox/140.0"),
    (
        "safari",
        "Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/18.0 Safari/605.1.15",
    ),
    ("explorer", "Mozilla/5.0 (Windows NT 10.0; Trident/7.0; rv:11.0) like Gecko"),
    (
        "iphone",
        "Mozilla/5.0 (iPhone; CPU iPhone OS 18_0 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/18.0 Mobile/15E148 Safari/604.1",
    ),
    (
        "android",
        "Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Mobile Safari/537.36",
    ),
    (
        "ipad",
        "Mozilla/5.0 (iPad; CPU OS 18_0 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/18.0 Mobile/15E148 Safari/604.1",
    ),
    (
        "tablet",
        "Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
    ),
    ("crawler", "Mozilla/5.0 (compatible; Googlebot/2.1; +http://www.google.com/bot.html)"),
    ("program", "curl/8.14.1"),
];

/// The classes of `Accept`, each with the value that stands for it. Any other value is a class of its own.
pub const MEDIA: [(&str, &str); 5] = [
    ("html", HTML),
    ("html-webp", "text/html,application/xhtml+xml,application/xml;q=0.9,image/webp,*/*;q=0.8"),
    ("html-avif", "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8"),
    ("*/*", "*/*"),
    ("json", "application/json"),
];

/// A part of a request that an application may read.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Input {
    /// A header, by its name in lower case.
    Header(String),
    /// A cookie, by its name.
    Cookie(String),
}

/// An input that selects a route's page.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Variation {
    /// The header or cookie.
    #[serde(flatten)]
    pub input: Input,
    /// The classes that were probed, so that the route's dependencies cover them. The empty class is the input's
    /// absence. A language tag is listed only if it decides the page whenever it comes first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<Vec<String>>,
}

/// What one request selects by one input.
#[derive(Debug, PartialEq)]
pub struct Choice {
    /// The value to fill with and to key by; `None` leaves the input out.
    pub value: Option<String>,
    /// Whether the prober saw what such a request reads.
    pub probed: bool,
}

impl Input {
    /// Its value in the [`PLAIN_REQUEST`].
    pub fn plain(&self) -> Option<&'static str> {
        PLAIN_REQUEST.iter().find(|(name, _)| self.is_header(name)).map(|(_, value)| *value)
    }

    /// The class of a value. For most inputs, each value is its own.
    pub fn class<'a>(&self, value: Option<&'a str>) -> &'a str {
        let value = value.unwrap_or_default();
        if self.is_header("user-agent") {
            agent_class(value)
        } else if self.is_header("accept") {
            media_class(value)
        } else {
            value
        }
    }

    /// A value of a class.
    pub fn example(&self, class: &str) -> Option<String> {
        let listed =
            |list: &[(&str, &str)]| list.iter().find(|(name, _)| *name == class).map(|(_, value)| (*value).to_owned());
        let example = if self.is_header("user-agent") {
            listed(&AGENTS)
        } else if self.is_header("accept") {
            listed(&MEDIA)
        } else if self.is_header("accept-language") && !class.contains([',', ';']) {
            // As browsers do, a regional tag is followed by its language.
            class.split_once('-').map(|(language, _)| format!("{class},{language};q=0.9"))
        } else {
            None
        };
        example.or_else(|| (!class.is_empty()).then(|| class.to_owned()))
    }

    /// Whether it is `Referer`. The class of a URL of the site's own is its route, if a group lists that.
    pub fn is_referrer(&self) -> bool {
        self.is_header("referer")
    }

    fn is_header(&self, name: &str) -> bool {
        matches!(self, Self::Header(own) if own == name)
    }
}

impl std::fmt::Display for Input {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Header(name) => write!(out, "the header `{name}`"),
            Self::Cookie(name) => write!(out, "the cookie `{name}`"),
        }
    }
}

impl Variation {
    /// What a request with this value of the input selects.
    pub fn choose(&self, sent: Option<&str>) -> Choice {
        let class = self.input.class(sent);
        let first_language =
            || class.split(',').next().filter(|tag| self.input.is_header("accept-language") && !tag.contains(';'));
        let group = |class: &str| self.groups.iter().find(|group| group.iter().any(|listed| listed == class));
        match group(class).or_else(|| group(first_language()?.trim())) {
            Some(group) => Choice { value: self.input.example(&group[0]), probed: true },
            None => {
                let value =
                    if class == sent.unwrap_or_default() { sent.map(str::to_owned) } else { self.input.example(class) };
                Choice { probed: value.as_deref() == self.input.plain(), value }
            }
        }
    }
}

fn agent_class(agent: &str) -> &'static str {
    let has = |text| agent.contains(text);
    if ["bot", "Bot", "spider", "Spider", "crawl", "Slurp", "externalhit"].into_iter().any(has) {
        "crawler"
    } else if !agent.starts_with("Mozilla/") && !agent.starts_with("Opera/") {
        "program"
    } else if has("iPad") {
        "ipad"
    } else if has("iPhone") || has("iPod") {
        "iphone"
    } else if has("Mobi") || has("Opera Mini") {
        "android"
    } else if has("Android") {
        "tablet"
    } else if has("Trident/") || has("MSIE") {
        "explorer"
    } else if has("Firefox/") {
        "firefox"
    } else if has("Safari/") && !has("Chrome/") {
        "safari"
    } else {
        "chrome"
    }
}

fn media_class(accept: &str) -> &str {
    match accept {
        "" => "*/*",
        "application/json" => "json",
        // Scripts that want a fragment often ask for `text/html` too, but not as a browser's navigation does.
        _ if !accept.starts_with("text/html,") || !accept.contains("*/*") || accept.contains("q=0.01") => accept,
        _ if accept.contains("image/avif") => "html-avif",
        _ if accept.contains("image/webp") => "html-webp",
        _ => "html",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn variation(header: &str, groups: &[&[&str]]) -> Variation {
        let groups = groups.iter().map(|group| group.iter().map(ToString::to_string).collect()).collect();
        Variation { input: Input::Header(header.into()), groups }
    }

    #[test]
    fn each_example_is_of_its_own_class() {
        for (header, classes) in [("user-agent", &AGENTS[..]), ("accept", &MEDIA[..])] {
            for (class, value) in classes {
                assert_eq!(Input::Header(header.into()).class(Some(value)), *class);
            }
        }
    }

    #[test]
    fn a_group_is_filled_with_its_first_class() {
        let devices = variation("user-agent", &[&["chrome", "firefox"], &["iphone", "android"]]);
        let choose = |agent| devices.choose(Some(agent));
        assert_eq!(choose(AGENTS[1].1), Choice { value: Some(CHROME.into()), probed: true });
        assert_eq!(choose("Mozilla/5.0 (Android 16; Mobile) Firefox/150.0").value.unwrap(), AGENTS[4].1);
        assert_eq!(choose("Wget/1.25"), Choice { value: Some(AGENTS[9].1.into()), probed: false });
    }

    #[test]
    fn the_first_language_decides_only_where_the_prober_saw_it_do_so() {
        let languages = variation("accept-language", &[&["en-US", "en"], &["de", "de-DE"]]);
        assert_eq!(languages.choose(Some("de-DE,fr;q=0.8")), Choice { value: Some("de".into()), probed: true });
        assert_eq!(languages.choose(Some("en,de;q=0.5")).value.as_deref(), languages.input.plain());
        for sent in ["ca,de;q=0.9", "de;q=0.1,en"] {
            assert_eq!(languages.choose(Some(sent)), Choice { value: Some(sent.into()), probed: false });
        }
    }
}
