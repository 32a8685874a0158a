//! What was done with a request and why, for `Cache-Status` (RFC 9211), the counters and `explain`.

use http::{HeaderName, HeaderValue};

pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

macro_rules! reasons {
    ($($name:ident $label:literal $status:literal $meaning:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Reason { $($name),* }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$name),*];

            pub fn label(self) -> &'static str {
                match self { $(Self::$name => $label),* }
            }

            pub fn meaning(self) -> &'static str {
                match self { $(Self::$name => $meaning),* }
            }

            pub fn header(self) -> HeaderValue {
                match self {
                    $(Self::$name => const { HeaderValue::from_static(concat!("rowfresh; ", $status, "detail=", $label)) }),*
                }
            }
        }
    };
}

reasons! {
    Shared "shared" "hit; " "a hit on everybody's copy",
    Personal "personal" "hit; " "a hit on this session's copy",
    Stale "stale" "hit; " "a page that has expired or that a trusted write has matched, served while it is fetched again",
    Shadow "shadow" "fwd=bypass; " "a hit, had shadow mode been off",
    Stored "stored" "fwd=miss; stored; " "a miss, now stored",
    Revalidated "revalidated" "fwd=stale; fwd-status=304; stored; " "an expired page that the origin confirmed",
    StaleIfError "stale-if-error" "fwd=stale; " "an old page, served because the origin failed",
    Overtaken "overtaken" "fwd=miss; " "a write, a purge or the session's end overlapped the fill",
    TooLarge "too-large" "fwd=miss; " "the page is larger than max_page_size or size",
    Status "status" "fwd=miss; " "responses with this status are not stored",
    SetCookie "set-cookie" "fwd=miss; " "the response sets a cookie",
    CacheControl "cache-control" "fwd=miss; " "the origin's Cache-Control or Expires forbids storing it",
    Frame "frame" "fwd=miss; " "the page is empty, unfinished, or unlike every page of its route",
    Token "token" "fwd=miss; " "the page holds its session's id, a token or a nonce where it cannot be replaced",
    Vary "vary" "fwd=miss; " "the response varies on what no stored page can be told apart by",
    EventStream "event-stream" "fwd=miss; " "the response is a stream of events",
    Unmapped "unmapped" "fwd=miss; " "no route matches, and the origin gives the page no lifetime",
    Head "head" "fwd=miss; " "a HEAD for a page that is not stored",
    Range "range" "fwd=miss; " "a range of a page that is not stored",
    Tracking "tracking" "fwd=request; " "the request has campaign parameters, and its page is a redirect or is not mapped",
    Method "method" "fwd=method; " "the method is neither GET nor HEAD",
    Exchanged "exchanged" "fwd=method; " "the request's stand-in was exchanged for a real token",
    Request "request" "fwd=request; " "the request has a body, an upgrade, If-Match or If-Unmodified-Since",
    Route "route" "fwd=bypass; " "the mapping does not store this route for this kind of visitor",
    Suspended "suspended" "fwd=bypass; " "the auditor found the route stale twice",
    Cookie "cookie" "fwd=bypass; " "the request has a cookie that is on trial, or may open a private page",
    Header "header" "fwd=bypass; " "the request has a header that is on trial, or may open a private page",
    Parameter "parameter" "fwd=bypass; " "the URL has a parameter that its route lacks, and that is on trial",
    Authorization "authorization" "fwd=bypass; " "the request has credentials",
    Binlog "binlog" "fwd=bypass; " "the binlog stream is lost, or more than max_lag behind",
    OriginFailed "origin-failed" "" "the origin did not answer",
    Busy "busy" "" "the request waited origin_timeout for its turn at the origin, or limits.connections were waiting",
    BadRequest "bad-request" "" "the request is malformed, over a limit or not allowed",
    Purged "purged" "" "a PURGE was carried out",
}

impl Reason {
    /// What the operator can do to get these page views from the store. `None` where they need no cure.
    pub fn cure(self) -> Option<&'static str> {
        Some(match self {
            Self::Stored | Self::Overtaken => {
                "First views cannot be helped. If writes drop these pages, use the SQL tap, and see Writes"
            }
            Self::TooLarge => "Raise max_page_size, or size",
            Self::Status | Self::Vary | Self::EventStream => {
                "Only the application can change this; `rowfresh explain URL` says what it sent"
            }
            Self::SetCookie => {
                "If every stranger gets it, run `prober map --share-forms`; if browsing sets it, add --drop-cookie"
            }
            Self::CacheControl => {
                "If the pages are public, run `prober map --share-verified`, or --share-forms for PHP's sessions"
            }
            Self::Frame => {
                "Look for errors in the application's log. If its templates have changed, run `prober map` again"
            }
            Self::Token => "Run `prober map --share-forms` again: the application has tokens that it had not",
            Self::Unmapped | Self::Tracking => "Give the prober these URLs, for example with --access-log",
            Self::Route => "`prober report` says why the route is not stored, and what would change that",
            Self::Suspended => "The pages change with no write: add a [[depend]] rule, or a short [[route]] lifetime",
            Self::Cookie => {
                "A trial ends by itself. If no page reads the cookie, add it to more_ignored_cookies; if it is a login, give the prober a login file"
            }
            Self::Header => {
                "A trial ends by itself. If a proxy adds the header for everybody, add it to ordinary_headers"
            }
            Self::Parameter => {
                "A trial ends by itself. If no page reads the parameter, add it to more_ignored_parameters"
            }
            Self::Binlog => {
                "Run `rowfresh doctor`, and look at the database's load; raise max_lag if imports hold the stream up"
            }
            _ => return None,
        })
    }

    /// Whether the visitor did not wait for the origin, or in shadow mode would not have.
    pub fn is_hit(self) -> bool {
        matches!(self, Self::Shared | Self::Personal | Self::Stale | Self::Shadow)
    }
}
