//! The reasons for which a route is not stored.

/// Why an audience's pages of a route cannot be stored, and the next step. Each message completes the words "without a
/// login, it". None holds a cookie's or a token's value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("answers with status {0}; if it has pages, list a URL that staging answers with 200")]
    Status(u16),
    #[error("{handout} for every stranger. --share-forms would share its {}", pages(*.count))]
    NeedsConsent { handout: String, count: usize },
    #[error("sets the cookie `{0}` again with each page. --share-forms would store it, if the old value still works")]
    Renews(String),
    #[error("sets the cookie `{0}`, and no stored page could; stop the application from setting it with each page")]
    SetsCookie(String),
    #[error(
        "sets the cookie `{0}`, which follows the visitor's browsing. --share-forms --drop-cookie {0} would share it, \
         and give up what that cookie is for"
    )]
    TracksBrowsing(String),
    #[error("shows the value of the session cookie `{0}`; take that out of the page")]
    ShowsSession(String),
    #[error(
        "leaves something in a stranger's session, which then changes {0}; turn that feature off to share this route"
    )]
    FillsSession(String),
    #[error("holds a token that is new for each visitor, after `{after}`. {obstacle}")]
    Token { after: String, obstacle: Obstacle },
    #[error("holds a token that is new for each render, in `{0}`. --share-forms would store it")]
    MembersToken(String),
    #[error("differs from one stranger to the next, after `{0}`; let a script fetch that part")]
    Personalised(String),
    #[error(
        "differs between requests with no write: {0}. If it is in random order, give --share-random with this route; \
         otherwise let a script fetch that part"
    )]
    Unsteady(String),
    #[error("differs between requests with no write; let a script fetch the part that changes")]
    UnsteadyInPrivate,
    #[error(
        "differs by the visitor's address in `{0}`, so no copy is everybody's; if only staging does that, as for a \
         debug bar, turn it off"
    )]
    FollowsAddress(String),
    #[error("writes to {0} and shows nothing that it read, so each request must reach the application")]
    OnlyWrites(String),
    #[error("reads {0}, which was not probed; give --schema")]
    Elsewhere(String),
    #[error("had not been tried with other headers when the run was interrupted; run the prober again")]
    Interrupted,
}

/// Why the server could not exchange a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("It is in a URL, where it cannot be exchanged; move it to a form's field")]
    InUrl,
    #[error("It is in a header, where it cannot be exchanged; move it to a meta tag or a cookie")]
    InHeader,
    #[error("It is a nonce that no header names; send the policy as a Content-Security-Policy header")]
    UnnamedNonce,
    #[error("It is too short to be exchanged, which takes 12 letters and digits")]
    TooShort,
    #[error("No markup tells its place from text that users post; move it to a form's field or a meta tag")]
    NoAnchor,
}

impl Fault {
    /// The same fault in a member's page, of which nothing may be quoted.
    pub fn in_private(self) -> Self {
        match self {
            Self::Unsteady(_) | Self::Personalised(_) => Self::UnsteadyInPrivate,
            Self::Token { obstacle, .. } => Self::Token { after: "…".into(), obstacle },
            other => other,
        }
    }
}

/// A count of pages, in words.
pub fn pages(count: usize) -> String {
    format!("{count} page{}", if count == 1 { "" } else { "s" })
}
