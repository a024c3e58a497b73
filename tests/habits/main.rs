//! The regroup, subscription and command suites in front of a GMS with each habit: `cargo test --test habits`.

#![allow(
    clippy::disallowed_methods,
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::return_self_not_must_use,
    reason = "a test should panic"
)]
#![allow(clippy::duplicate_mod, reason = "the same tests, on other providers")]

#[path = "../support/mod.rs"]
mod support;

macro_rules! suites {
    ($name:ident, $habits:expr) => {
        #[path = "."]
        mod $name {
            use crate::support::*;

            #[path = "../regroup_suite/mod.rs"]
            mod regroups;
            #[path = "../fronted_suite/mod.rs"]
            mod suites;

            fn provider(name: &str) -> Provider {
                Provider::new(name).before(&StandIn::with($habits))
            }
        }
    };
}

suites!(vectorcore, VECTORCORE);
suites!(blanks, &[Habit::Blanks]);
suites!(trusting, &[Habit::Trusting]);
suites!(administrators_only, &[Habit::AdministratorsOnly]);
suites!(ignores_conditions, &[Habit::IgnoresConditions]);
suites!(drops_settings, &[Habit::DropsSettings]);
suites!(no_content, &[Habit::NoContent]);
suites!(hash_tags, &[Habit::HashTags]);
suites!(whole_documents_only, &[Habit::WholeDocumentsOnly]);
suites!(no_head, &[Habit::NoHead]);
suites!(forbids_strangers, &[Habit::ForbidsStrangers]);
suites!(bearer_only, &[Habit::BearerOnly]);
suites!(no_writes_by_id, &[Habit::NoWritesById]);
suites!(redirects, &[Habit::Redirects]);
suites!(named_by_id, &[Habit::NamedById]);
suites!(reading_gmop, &[Habit::ReadingGmop]);
suites!(ignores_domains, &[Habit::IgnoresDomains]);
suites!(bare_attributes, &[Habit::BareAttributes]);
suites!(weak_tags, &[Habit::WeakTags]);
suites!(tag_suffix, &[Habit::TagSuffix]);
suites!(negotiates, &[Habit::Negotiates]);
suites!(views, &[Habit::Views]);

/// The keys of `[store]` for a new, empty store.
fn new_store() -> String {
    "url = 'data/groups.db'".into()
}
