//! The stages of the [pipeline](crate::pipeline). Each asks one question, takes what it needs as arguments, and
//! returns what it found. None uses another.

pub mod assemble;
pub mod columns;
pub mod constants;
pub mod family;
pub mod generalize;
pub mod keys;
pub mod recheck;
pub mod rows;
pub mod sharing;
pub mod survey;
pub mod unseen;
