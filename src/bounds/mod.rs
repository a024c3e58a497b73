//! Bounds on work: how much is held at once, how fast it is done, how often it is logged, and on which thread.

pub mod backoff;
pub mod offload;
pub mod pace;
pub mod quota;
pub mod throttle;
