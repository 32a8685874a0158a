//! The stages of the [pipeline](crate::pipeline). Each asks one question, takes what it needs as arguments, and
//! returns what it found. None uses another.

pub mod assemble;
pub mod browsing;
pub mod columns;
pub mod consent;
pub mod constants;
pub mod family;
pub mod generalize;
pub mod indexes;
pub mod keys;
pub mod pooling;
pub mod recheck;
pub mod renewal;
pub mod rows;
pub mod sharing;
pub mod steadiness;
pub mod survey;
pub mod trails;
pub mod unseen;
pub mod variants;
