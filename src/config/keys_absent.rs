//! `[keys]`, and a partner's settings for keys, in a build without them.

use super::certificates::Own;
use super::table::Table;
use crate::group::Identity;
use crate::keys::{KeySettings, PartnerKeys};

pub fn read(
    table: &Table<'_>,
    _: &Table<'_>,
    _: Option<&Identity>,
    _: Option<&Own>,
    _: Option<&KeySettings>,
) -> Option<KeySettings> {
    table.lacks_feature("kms", "cli");
    None
}

pub fn of_partner(table: &Table<'_>, _: Option<&KeySettings>) -> PartnerKeys {
    table.warn_if_set(&["kms_uri", "gms_uri", "uid_form", "dialect"], "without [keys] in the main file");
    PartnerKeys
}
