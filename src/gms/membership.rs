//! Whether somebody is a member of a constituent, and so may read its temporary group.

use futures_util::stream::{FuturesUnordered, StreamExt};

use super::holder::Unknown;
use super::{Actor, Gms};
use crate::group::GroupId;

pub async fn in_any(gms: &Gms, actor: &Actor, constituents: &[GroupId]) -> Result<bool, Unknown> {
    let is_member = async |id| match gms.holder(&actor.snapshot, id) {
        Some(holder) => holder.has_member(actor, id).await,
        None => Ok(false),
    };
    let mut answers: FuturesUnordered<_> = constituents.iter().map(is_member).collect();
    let mut verdict = Ok(false);
    while let Some(answer) = answers.next().await {
        match answer {
            Ok(true) => return answer,
            Ok(false) => {}
            Err(Unknown) => verdict = answer,
        }
    }
    verdict
}
