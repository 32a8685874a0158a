//! The values that pass from one stage of the pipeline to the next. Nothing here does I/O.

pub mod cookies;
pub mod fault;
pub mod findings;
pub mod ids;
pub mod key_value;
pub mod masking;
pub mod pins;
pub mod profile;
pub mod sample;
pub mod shareable;
pub mod subject;
pub mod values;
