//! A response on its way to being delivered, with why it is what it is.

use std::sync::Arc;

use bytes::Bytes;
use http::{Response, StatusCode};

use crate::{
    message::body::{Body, plain},
    origin,
    reason::Reason,
    store::{Mirror, Page},
};

pub struct Answer {
    pub response: Response<Body>,
    pub reason: Reason,
    /// The page that the response is made from, or in shadow mode would have been.
    pub page: Option<Arc<Page>>,
    /// A file that holds the response's body.
    pub mirror: Option<Arc<Mirror>>,
}

impl Answer {
    pub fn new(response: Response<Body>, reason: Reason) -> Self {
        Self { response, reason, page: None, mirror: None }
    }

    /// An answer that is neither the origin's nor the store's.
    pub fn own(status: StatusCode, text: impl Into<Bytes>, reason: Reason) -> Self {
        Self::new(plain(status, text), reason)
    }

    pub fn failure(error: &origin::Error) -> Self {
        use origin::Error::*;
        // A server that takes no connection is logged once, when it is marked down.
        if matches!(error, TimedOut | Failed(_)) {
            tracing::warn!("the origin failed: {error}");
        }
        match error {
            UploadBroke => Self::own(StatusCode::REQUEST_TIMEOUT, "The upload broke off.\n", Reason::BadRequest),
            Busy => Self::own(StatusCode::SERVICE_UNAVAILABLE, "The application is busy.\n", Reason::Busy),
            TimedOut => Self::own(StatusCode::GATEWAY_TIMEOUT, "The application is too slow.\n", Reason::OriginFailed),
            Unreachable | Failed(_) => {
                Self::own(StatusCode::BAD_GATEWAY, "The application did not answer.\n", Reason::OriginFailed)
            }
        }
    }
}
