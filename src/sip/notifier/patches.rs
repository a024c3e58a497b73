//! Patches between versions, made once however many subscribers want them.

use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::bounds::offload::offload;
use crate::store::Document;
use crate::xcap::diff::{CONTENT_BUDGET, Step};
use crate::xcap::refusal::Refusal;
use crate::xcap::{ETag, patch};

const CACHE_BYTES: u64 = 8 << 20;

type Patch = Option<Arc<str>>;

pub struct Patches(Cache<(ETag, ETag), Patch, PatchWeight>);

#[derive(Clone)]
struct PatchWeight;

impl Weighter<(ETag, ETag), Patch> for PatchWeight {
    fn weight(&self, _: &(ETag, ETag), patch: &Patch) -> u64 {
        patch.as_deref().map_or(0, str::len) as u64 + 200
    }
}

impl Default for Patches {
    fn default() -> Self {
        Self(Cache::with_weighter(256, CACHE_BYTES, PatchWeight))
    }
}

impl Patches {
    /// The steps through these versions, or none if any of them has no patch of a sensible size.
    pub async fn through(&self, versions: &[&Arc<Document>]) -> Vec<Step> {
        let mut steps = Vec::new();
        for [old, new] in versions.array_windows() {
            let key = (old.etag.clone(), new.etag.clone());
            let Ok(Some(patch)) =
                self.0.get_or_insert_async(&key, make(Arc::clone(old), Arc::clone(new))).await
            else {
                return Vec::new();
            };
            steps.push(Step { from: key.0, to: key.1, patch });
        }
        steps
    }
}

async fn make(old: Arc<Document>, new: Arc<Document>) -> Result<Patch, Refusal> {
    let bytes = old.group.bytes().len() + new.group.bytes().len();
    offload(bytes, move || {
        patch::between(old.group.text(), new.group.text())
            .filter(|patch| patch.len() <= CONTENT_BUDGET)
            .map(Into::into)
    })
    .await
}
