//! Hashing, searching and compressing a body, which for a large one is too slow for a thread that serves hits.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use tokio::{
    runtime::{Builder, Runtime},
    task::JoinHandle,
};

use super::render::digest;
use crate::{
    eviction::RouteId,
    message::{
        coding::{Coding, is_compressible},
        nonces::Nonces,
    },
    setup::Setup,
    store::{Content, Page},
};

/// One thread for each core. More would be no faster, and each thread that has compressed keeps megabytes from it.
static PACKERS: LazyLock<Runtime> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    Builder::new_current_thread().max_blocking_threads(cores).build().expect("it has no driver that could fail")
});

pub struct Packed {
    pub digest: [u8; 16],
    pub body: Content,
    /// In each coding that makes it smaller by more than a sixteenth.
    pub encoded: Vec<(Coding, Content)>,
    /// A page with nonces has no `encoded` bodies: these hold its one compressed form.
    pub nonces: Option<Nonces>,
    /// The longest that the ages which a mapped page shows let it last.
    pub by_ages: Option<Duration>,
}

impl Packed {
    /// The bodies of an unmapped page that the origin has confirmed.
    pub fn of(page: &Page) -> Self {
        Self {
            digest: page.digest,
            body: page.body.clone(),
            encoded: page.encoded.clone(),
            nonces: None,
            by_ages: None,
        }
    }

    /// It gives `None` for a mapped page with a nonce that cannot be renewed.
    pub fn start(
        setup: Arc<Setup>,
        route: Option<RouteId>,
        status: StatusCode,
        headers: HeaderMap,
        body: Bytes,
    ) -> JoinHandle<Option<Self>> {
        PACKERS.spawn_blocking(move || {
            let codings = if is_compressible(&headers, &body) { &setup.fills.compress[..] } else { &[] };
            let nonces = match route {
                Some(_) => Nonces::find(&headers, &body, codings.contains(&Coding::Gzip)).ok()?,
                None => None,
            };
            let encoded = codings.iter().filter(|_| nonces.is_none()).map(|coding| (*coding, coding.encode(&body)));
            let smaller = encoded.filter(|(_, packed)| packed.len() < body.len() - body.len() / 16);
            let encoded = smaller.map(|(coding, packed)| (coding, packed.into())).collect();
            let by_ages = route.and_then(|route| setup.site.lifetime_by_ages(route, &body));
            Some(Self {
                digest: digest(&setup, route, status, &headers, &body),
                body: body.into(),
                encoded,
                nonces,
                by_ages,
            })
        })
    }
}
