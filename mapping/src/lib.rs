//! The words that rowfresh's parts share. A page carries [`Watch`]es, and a [`Change`] drops the pages whose
//! watches it matches. Nothing here does I/O.

#![warn(missing_docs)]

mod binding;
mod cache_control;
mod catalog;
mod change;
mod clock;
mod database_url;
mod digest;
mod drift;
mod file;
mod filter;
mod footprint;
mod frame;
mod grants;
mod id_list;
pub mod information_schema;
pub mod known;
mod lookup;
mod pattern;
pub mod routes;
pub mod sql;
mod strangers;
pub mod target;
pub mod text;
mod trail;
mod unused;
mod value;
pub mod variation;
mod watch;
mod widening;

pub use cache_control::{CacheControl, delta_seconds};
pub use catalog::{Catalog, Schemas};
pub use change::{Change, RowChange};
pub use clock::{differ_by_clock, youngest_age};
pub use database_url::{BadUrl, DatabaseUrl, Tls, TlsMode};
pub use digest::{Mask, digest, lines, masked};
pub use drift::SchemaDrift;
pub use file::{Anonymous, BadMapping, Dependency, Evidence, Mapping, Route, Session, VERSION, Via};
pub use filter::{BadFilter, Comparison, Filter, Operand};
pub use footprint::Footprint;
pub use frame::{Frame, Misfit};
pub use grants::Grants;
pub use id_list::IdList;
pub use lookup::Lookup;
pub use pattern::{BadPattern, Parameters, Pattern};
pub use strangers::{Strangers, nonces};
pub use trail::{Trail, UnusedOn};
pub use unused::Unused;
pub use value::{Collation, Name, Value};
pub use watch::Watch;
pub use widening::Widening;
