//! Makes tower layers of steps, so that each step is a plain function.

use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::Response;
use tower::layer::layer_fn;
use tower::{Layer, Service};

use super::exchange::Exchange;
use crate::refusal::{Outcome, Refusal};

/// A service that takes a request the rest of the way. It has no state, so it is always ready.
pub trait Stack:
    for<'a> Service<
        &'a mut Exchange,
        Response = Response<Bytes>,
        Error = Refusal,
        Future = BoxFuture<'a, Outcome>,
    > + Copy
    + Send
    + 'static
{
}

impl<T: Step, S: Stack> Stack for Stepped<T, S> {}

/// Something done to a request on its way in.
pub trait Step: Copy + Send + 'static {
    /// Does what can be done at once. Most requests never wait, and so cost no future here.
    fn run(self, exchange: &mut Exchange) -> Result<Progress, Refusal>;

    /// Does the rest, if `run` said that there is any.
    fn finish(self, _: &mut Exchange) -> impl Future<Output = Result<(), Refusal>> + Send {
        std::future::ready(Ok(()))
    }
}

#[derive(Clone, Copy)]
pub enum Progress {
    Done,
    MustWait,
}

#[derive(Clone, Copy)]
pub struct Stepped<T, S> {
    step: T,
    inner: S,
}

pub fn step<T: Step, S>(step: T) -> impl Layer<S, Service = Stepped<T, S>> {
    layer_fn(move |inner| Stepped { step, inner })
}

impl<'a, T: Step, S: Stack> Service<&'a mut Exchange> for Stepped<T, S> {
    type Response = Response<Bytes>;
    type Error = Refusal;
    type Future = BoxFuture<'a, Outcome>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, exchange: &'a mut Exchange) -> Self::Future {
        let Self { step, mut inner } = *self;
        match step.run(exchange) {
            Ok(Progress::Done) => inner.call(exchange),
            Ok(Progress::MustWait) => Box::pin(async move {
                step.finish(exchange).await?;
                inner.call(exchange).await
            }),
            Err(refusal) => Box::pin(std::future::ready(Err(refusal))),
        }
    }
}
