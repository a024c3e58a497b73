//! Keeps work on large documents off the request threads.

use tokio::sync::Semaphore;

use crate::xcap::refusal::Refusal;

/// Below this many bytes, parsing costs less than a change of thread is worth.
const SMALL: usize = 32 * 1024;

/// A parsed document is many times its size, so only a few are in memory at once.
static LARGE_AT_ONCE: Semaphore = Semaphore::const_new(8);

/// Runs `work`, whose cost grows with `bytes`.
pub async fn offload<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Refusal> {
    if bytes < SMALL {
        return Ok(work());
    }
    let permit = LARGE_AT_ONCE.acquire().await;
    let task = tokio::task::spawn_blocking(move || {
        let _held = permit;
        work()
    });
    task.await.map_err(|_| Refusal::Internal)
}
