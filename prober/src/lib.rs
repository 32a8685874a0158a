//! Learns on a staging copy which database fields each page depends on.
//!
//! Each module uses only those below it:
//!
//! | modules | job |
//! |---|---|
//! | `commands`, `copy`, `plan`, `report`, `drift` | the commands, and what they print |
//! | `run`, `recovery` | the checks before a run, and the restore after it |
//! | `pipeline` | the stages in their order; start reading here |
//! | `stages` | one question each |
//! | `harness`, `site`, `noise` | mutating, fetching and comparing |
//! | `options`, `error`, `model` | flags, failures, and the values that stages pass on |
//! | `discovery`, `login`, `visitor`, `staging` | the pages to probe, HTTP, and the database with its journal |

#![warn(missing_docs)]

mod commands;
mod compat;
mod copy;
mod discovery;
mod drift;
mod error;
mod harness;
mod login;
mod model;
mod noise;
mod options;
mod pipeline;
mod plan;
mod prompt;
mod recovery;
mod report;
mod run;
mod site;
mod stages;
mod staging;
mod visitor;

pub use commands::{check, map, report, restore};
pub use compat::{client, files, headers, pages, routes};
pub use copy::copy;
pub use options::{CheckOptions, CopyOptions, Database, MapOptions, ReportOptions};
