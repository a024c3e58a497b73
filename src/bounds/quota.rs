//! Counted resources whose limit can change while they are in use.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

/// How much of something is in use.
#[derive(Debug, Default, Clone)]
pub struct Quota(Arc<AtomicUsize>);

/// An amount that is given back when this is dropped.
#[derive(Debug)]
pub struct Share {
    quota: Quota,
    amount: usize,
}

/// What one request holds of the limits on requests in flight and on buffered bytes.
#[derive(Debug, Default)]
pub struct Shares {
    pub _place: Option<Share>,
    pub _bytes: Option<Share>,
}

impl Quota {
    /// Takes `amount`, unless that would put the total over `limit`.
    pub fn take(&self, amount: usize, limit: usize) -> Option<Share> {
        let mut share = Share { quota: self.clone(), amount: 0 };
        share.grow(amount, limit).then_some(share)
    }
}

impl Share {
    /// Takes `more`, and says whether the total is still within `limit`.
    pub fn grow(&mut self, more: usize, limit: usize) -> bool {
        self.amount += more;
        self.quota.0.fetch_add(more, Ordering::Relaxed) + more <= limit
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.quota.0.fetch_sub(self.amount, Ordering::Relaxed);
    }
}
