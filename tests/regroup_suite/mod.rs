//! The promises of regroups. They hold with the groups in the store, and with them in a fronted server.
//! Each of the two modules that include this one says what a provider is.

mod calls;
mod commands;
mod membership;
mod regroup;
mod regroup_faults;

use super::provider;
use crate::support::{Mock, Provider, peered, with_mock_south};

fn federation<const N: usize>(names: [&str; N]) -> [Provider; N] {
    peered(names.map(provider))
}

fn with_mock_partner(route_keys: &str, limits: &str) -> (Provider, Provider, Mock) {
    with_mock_south(provider("north"), route_keys, limits)
}
