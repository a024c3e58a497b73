//! The notifier: accepting a subscription, and keeping its subscriber up to date.

mod entry;
mod look;
mod patches;
mod subscriber;
mod subscription;
mod wish;

pub use patches::Patches;
pub use subscription::subscribe;
