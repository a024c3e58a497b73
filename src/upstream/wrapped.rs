//! An XCAP server in this process, which takes the place of `[upstream]`.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{CONTENT_LENGTH, HOST};
use http::{Extensions, Request, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, Limited};
use tower::util::BoxCloneSyncService;
use tower::{BoxError, ServiceExt};

use super::{Call, LinkLimits, remove_hop_by_hop};
use crate::xcap::XcapRoot;
use crate::xcap::refusal::{Outcome, Refusal};

/// A body of any type.
pub type AnyBody = UnsyncBoxBody<Bytes, BoxError>;

type AnyService = BoxCloneSyncService<Request<Full<Bytes>>, Response<AnyBody>, BoxError>;

pub struct Wrapped {
    service: Arc<AnyService>,
    /// Those of the request that is being served, which a framework may need to find again.
    pub extensions: Extensions,
}

impl Wrapped {
    pub fn new(service: AnyService) -> Self {
        Self { service: service.into(), extensions: Extensions::new() }
    }

    pub fn serving(&self, extensions: Extensions) -> Self {
        Self { service: self.service.clone(), extensions }
    }

    /// Makes a call below `root`, which the service shares with us.
    pub async fn send(
        &self,
        call: Call<'_>,
        extensions: Extensions,
        root: &XcapRoot,
        limits: &LinkLimits,
    ) -> Outcome {
        let answer =
            tokio::time::timeout(limits.timeout, self.call(call, extensions, root, limits.response_bytes));
        answer.await.map_err(|_| Refusal::GatewayTimeout)?.map_err(|cause| {
            tracing::warn!(%cause, "the wrapped service failed");
            Refusal::BadGateway("the server that holds this document failed")
        })
    }

    async fn call(
        &self,
        call: Call<'_>,
        extensions: Extensions,
        root: &XcapRoot,
        response_bytes: usize,
    ) -> Result<Response<Bytes>, BoxError> {
        let mut request = Request::builder()
            .method(call.method)
            .uri(format!("{}/{}", root.path(), call.target))
            .header(HOST, root.authority());
        if !call.body.is_empty() {
            request = request.header(CONTENT_LENGTH, call.body.len());
        }
        let mut request = request.body(Full::new(call.body))?;
        request.headers_mut().extend(call.headers);
        *request.extensions_mut() = extensions;
        // Boxed, because the compiler cannot otherwise prove that these futures are `Send`.
        let (mut head, body) = AnyService::clone(&self.service).oneshot(request).boxed().await?.into_parts();
        let body = Limited::new(body, response_bytes).collect().boxed().await?;
        remove_hop_by_hop(&mut head.headers, |_| false);
        Ok(Response::from_parts(head, body.to_bytes()))
    }
}
