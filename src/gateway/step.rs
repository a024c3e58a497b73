//! Makes tower layers of steps, so that each step is a plain function.
//!
//! A step takes what the one before it has established, and gives a type of its own. So the steps
//! compile only in their order, and none can be left out.

use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::Response;
use tower::layer::layer_fn;
use tower::{Layer, Service};

use super::exchange::Exchange;
use crate::xcap::refusal::{Outcome, Refusal};

/// A service that takes a request the rest of the way, once it is an `In`. It has no state, so it is always ready.
pub trait Stack<In>:
    for<'a> Service<
        (&'a mut Exchange, In),
        Response = Response<Bytes>,
        Error = Refusal,
        Future = BoxFuture<'a, Outcome>,
    > + Copy
    + Send
    + 'static
{
}

impl<In, T: Step<In>, S: Stack<T::Out>> Stack<In> for Stepped<T, S> {}

/// Something done to a request on its way in. Any function is one, if it never waits.
pub trait Step<In>: Copy + Send + 'static {
    type Out;
    /// What it goes on from, if it must wait.
    type Rest: Send + 'static;

    /// Does what can be done at once. Most requests never wait, and so cost no future here.
    fn run(self, exchange: &mut Exchange, request: In) -> Result<Progress<Self::Out, Self::Rest>, Refusal>;

    fn finish(
        self,
        exchange: &mut Exchange,
        rest: Self::Rest,
    ) -> impl Future<Output = Result<Self::Out, Refusal>> + Send;
}

pub enum Progress<Out, Rest> {
    Done(Out),
    MustWait(Rest),
}

impl<In, Out, F: Fn(&mut Exchange, In) -> Result<Out, Refusal> + Copy + Send + 'static> Step<In> for F {
    type Out = Out;
    type Rest = std::convert::Infallible;

    fn run(self, exchange: &mut Exchange, request: In) -> Result<Progress<Out, Self::Rest>, Refusal> {
        self(exchange, request).map(Progress::Done)
    }

    async fn finish(self, _: &mut Exchange, never: Self::Rest) -> Result<Out, Refusal> {
        match never {}
    }
}

#[derive(Clone, Copy)]
pub struct Stepped<T, S> {
    step: T,
    inner: S,
}

pub fn step<T: Copy, S>(step: T) -> impl Layer<S, Service = Stepped<T, S>> {
    layer_fn(move |inner| Stepped { step, inner })
}

impl<'a, In, T: Step<In>, S: Stack<T::Out>> Service<(&'a mut Exchange, In)> for Stepped<T, S> {
    type Response = Response<Bytes>;
    type Error = Refusal;
    type Future = BoxFuture<'a, Outcome>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, (exchange, request): (&'a mut Exchange, In)) -> Self::Future {
        let Self { step, mut inner } = *self;
        match step.run(exchange, request) {
            Ok(Progress::Done(next)) => inner.call((exchange, next)),
            Ok(Progress::MustWait(rest)) => Box::pin(async move {
                let answering = {
                    let next = step.finish(exchange, rest).await?;
                    inner.call((exchange, next))
                };
                answering.await
            }),
            Err(refusal) => Box::pin(std::future::ready(Err(refusal))),
        }
    }
}
