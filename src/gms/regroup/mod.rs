//! Temporary groups (TS 24.481 6.3.14 and 6.3.15), made all or nothing.
//!
//! Whenever marks may exist without their temporary group's document, the store has a pending
//! intent under its ID that lists them. A formation writes it before the first notification and
//! swaps it for the document after the last. A tear-down swaps the document for it. So after a
//! crash at any point there is a document with all its marks, or an intent to remove them.

mod answer;
pub(super) mod constituent;
mod form;
mod overview;
pub mod placement;
pub mod preconfigured;
mod settle;
mod ties;

pub(super) use answer::{answer_proposal, answer_removal};
pub(super) use form::form;
pub use overview::Overview;
pub use settle::{Settler, claimed, dissolving};
pub use ties::require_ties;
