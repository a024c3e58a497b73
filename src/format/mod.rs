//! How times and text files are read and written.

pub mod clock;
pub mod text;
