//! Finding out what a partner's 403 was about.
//!
//! A partner refuses a whole list for one entry, and gives the same status when a user has too many
//! subscriptions. So we try parts of the list, one dialog at a time, and an entry counts as refused
//! only if the partner takes some other list both before and after it refuses that entry alone.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::Task;
use super::dialog::{BackEndDialog, Loss};
use crate::sip::retry;

const CONTROLS: usize = 8;
/// A right can come back, and nothing tells us.
const RECHECK: Duration = Duration::from_secs(30);

/// The entries of a refused list that are refused alone too.
pub async fn find<'a>(task: &Task, uris: &[&'a str]) -> Result<Vec<&'a str>, Loss> {
    let control = control(task, uris).await?;
    let (mut refused, mut suspects) = (Vec::new(), vec![(uris, true)]);
    while let Some((list, is_known_bad)) = suspects.pop() {
        let is_bad = (is_known_bad && list.len() > 1) || !is_taken(task, list).await?;
        match list {
            _ if !is_bad => {
                // The fault is then in the other half, which is next.
                suspects.last_mut().into_iter().for_each(|(_, is_known_bad)| *is_known_bad = true);
            }
            [only] => refused.push(*only),
            _ => {
                let (first, second) = list.split_at(list.len() / 2);
                suspects.extend([(second, false), (first, false)]);
            }
        }
    }
    if refused.is_empty() || is_taken(task, control).await? { Ok(refused) } else { Err(refuses_all()) }
}

/// A list that the partner takes. Not every partner takes an empty one.
async fn control<'l, 'a>(task: &Task, uris: &'l [&'a str]) -> Result<&'l [&'a str], Loss> {
    if is_taken(task, &[]).await.unwrap_or(false) {
        return Ok(&[]);
    }
    // Others each time, as at its limit it would refuse every one.
    let singles = uris.chunks(1).cycle().skip(fastrand::usize(..uris.len().max(1)));
    for list in singles.take(if uris.len() > 1 { uris.len().min(CONTROLS) } else { 0 }) {
        if is_taken(task, list).await? {
            return Ok(list);
        }
    }
    Err(refuses_all())
}

fn refuses_all() -> Loss {
    Loss::definite(
        "it refuses a user whatever the list, for a limit or because we may not speak for that user",
    )
}

async fn is_taken(task: &Task, uris: &[&str]) -> Result<bool, Loss> {
    task.remote.admission(false).await;
    Box::pin(BackEndDialog::new(task, uris).try_out()).await
}

/// The entries that are left out of a dialog.
#[derive(Default)]
pub struct Refused<'a> {
    uris: Vec<&'a str>,
    /// When they are tried again.
    recheck: Option<Instant>,
}

impl<'a> Refused<'a> {
    pub fn contains(&self, uri: &str) -> bool {
        self.uris.contains(&uri)
    }

    pub fn add(&mut self, uris: Vec<&'a str>) {
        self.uris.extend(uris);
        self.recheck = Some(Instant::now() + RECHECK);
    }

    /// Returns once the partner would take one of them again, which is then no longer among them.
    pub async fn await_a_right(&mut self, task: &Task) {
        let before = self.uris.len();
        while self.uris.len() == before {
            let Some(due) = self.recheck.filter(|_| before > 0) else {
                return std::future::pending().await;
            };
            sleep_until(due).await;
            for uri in self.uris.clone() {
                match Box::pin(is_taken(task, &[uri])).await {
                    Ok(true) => self.uris.retain(|other| *other != uri),
                    Ok(false) => {}
                    Err(_) => break,
                }
            }
            self.recheck = Some(Instant::now() + retry::spread(RECHECK));
        }
    }
}
