//! Telling one version of a fronted group from another, whether or not the GMS gives ETags.

use bytes::Bytes;
use http::header::ETAG;
use http::{HeaderValue, Response, StatusCode};

use crate::xcap::ETag;

/// What a GET found, as far as another must be compared with it.
#[derive(Clone, PartialEq)]
pub struct Version {
    status: StatusCode,
    pub etag: Option<HeaderValue>,
    content: Option<ETag>,
}

impl Version {
    /// That of an answer which is not the document.
    pub fn refused(status: StatusCode) -> Self {
        Self { status, etag: None, content: None }
    }

    /// With its bytes in any case, as they may change under a weak ETag.
    pub fn polled(response: &Response<Bytes>) -> Self {
        let etag = response.headers().get(ETAG).cloned();
        Self { status: response.status(), etag, content: Some(ETag::of_content(response.body())) }
    }

    /// With its bytes only if it has no ETag, as readers are many.
    pub fn read(response: &Response<Bytes>) -> Self {
        match (response.status(), response.headers().get(ETAG)) {
            (status @ StatusCode::OK, Some(etag)) => Self { status, etag: Some(etag.clone()), content: None },
            (StatusCode::OK, None) => Self::polled(response),
            (status, _) => Self::refused(status),
        }
    }
}

/// What a reader found, beside what the last poll had.
#[derive(PartialEq)]
pub struct Sighting {
    pub read: Version,
    pub polled: Option<Version>,
}

impl Sighting {
    /// Whether they agree. If not, polls might never see what the reader has, and so never see it go.
    pub fn was_polled(&self) -> bool {
        let read = &self.read;
        self.polled.as_ref().is_some_and(|polled| {
            (polled.status, &polled.etag) == (read.status, &read.etag)
                && (read.etag.is_some() || polled.content == read.content)
        })
    }
}
