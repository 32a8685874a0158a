//! The wait of a request whose key another request is filling.

use std::sync::Arc;

use super::{Handler, Request, Step, look_up::look_up_again};
use crate::{fill::Leader, origin, setup::Setup};

/// Waits for the other fill to end, and looks in the store again. The request is never handed that fill's response,
/// which may have been for its own visitor alone.
pub async fn wait(
    handler: &Handler,
    setup: &Arc<Setup>,
    request: &Request,
    leader: Leader,
    waits: usize,
) -> Result<Step, origin::Error> {
    tracing::debug!(waits, "wait: another request is filling the key");
    tokio::time::timeout_at(request.deadline(setup).into(), leader.finished())
        .await
        .map_err(|_| origin::Error::Busy)?;
    Ok(look_up_again(handler, setup, request, waits + 1))
}
