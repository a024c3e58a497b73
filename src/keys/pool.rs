//! Threads for the arithmetic of MIKEY-SAKKE, which takes milliseconds, so that request threads never do it.

use std::hash::{BuildHasher, Hash};
use std::sync::{Arc, LazyLock, mpsc};

use foldhash::quality::RandomState;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

/// For subscribers whose right is established. They wait their turn.
pub static FOR_SUBSCRIBERS: LazyLock<Pool> = LazyLock::new(|| Pool::new("keys", cores(), 0));
/// For what anybody can send. It gets the processor only as far as the rest leaves it.
pub static FOR_STRANGERS: LazyLock<Pool> = LazyLock::new(|| Pool::new("strangers", cores().div_ceil(2), 10));

const WAITING: usize = 512;
/// So that one sender cannot fill the queue.
const WAITING_FOR_ONE: usize = 8;

type Job = Box<dyn FnOnce() + Send>;

pub struct Pool {
    queue: mpsc::Sender<Job>,
    places: Arc<Semaphore>,
    places_of: Cache<u64, Arc<Semaphore>>,
    hasher: RandomState,
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, Into::into)
}

impl Pool {
    fn new(name: &str, threads: usize, niceness: i32) -> Self {
        let (queue, jobs) = mpsc::channel::<Job>();
        let jobs = Arc::new(Mutex::new(jobs));
        for jobs in std::iter::repeat_n(jobs, threads) {
            let working = move || {
                // Elsewhere this would be about the whole process.
                if cfg!(target_os = "linux") && niceness > 0 {
                    let _ = rustix::process::nice(niceness);
                }
                std::iter::from_fn(|| jobs.lock().recv().ok()).for_each(|job| job());
            };
            if let Err(cause) = std::thread::Builder::new().name(name.into()).spawn(working) {
                tracing::error!(%cause, "cannot start a thread for keys");
            }
        }
        Self {
            queue,
            places: Semaphore::new(WAITING).into(),
            places_of: Cache::new(4 * WAITING),
            hasher: RandomState::default(),
        }
    }

    /// Waits for a place, and runs work for somebody.
    pub async fn run<T: Send + 'static>(
        &self,
        whom: impl Hash,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let own = self.places_of(whom)?.acquire_owned().await.ok()?;
        self.submit([Some(own), self.places.clone().acquire_owned().await.ok()], work).await
    }

    /// Likewise, but gives `None` at once if there is no place. Nobody is known before a signature is verified.
    pub async fn try_run<T: Send + 'static>(
        &self,
        whom: Option<&str>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let places = match whom {
            // Who has come so far is not turned away for the sake of those behind.
            Some(whom) => [
                Some(self.places_of(whom)?.try_acquire_owned().ok()?),
                self.places.clone().acquire_owned().await.ok(),
            ],
            None => [None, Some(self.places.clone().try_acquire_owned().ok()?)],
        };
        self.submit(places, work).await
    }

    fn places_of(&self, whom: impl Hash) -> Option<Arc<Semaphore>> {
        self.places_of
            .get_or_insert_with(&self.hasher.hash_one(whom), || {
                Ok::<_, ()>(Semaphore::new(WAITING_FOR_ONE).into())
            })
            .ok()
    }

    async fn submit<T: Send + 'static>(
        &self,
        places: [Option<OwnedSemaphorePermit>; 2],
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let (done, result) = oneshot::channel();
        let job = move || {
            let _held = places;
            if !done.is_closed() {
                let _ = done.send(work());
            }
        };
        self.queue.send(Box::new(job)).ok()?;
        result.await.ok()
    }
}
