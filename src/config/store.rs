//! The `[store]` table.

use super::setting::{Count, Size};
use super::table::Table;
use crate::store::{Location, Retention, StoreSettings};

pub fn read(table: &Table<'_>) -> Option<StoreSettings> {
    let size = |key, default| table.get(key).map_or(default, |Size(bytes)| bytes);
    let cache_bytes = size("cache_bytes", 256 << 20);
    let history = Retention {
        versions: table.get("history").map_or(50, |Count(count)| count),
        bytes: size("history_bytes", 16 << 20),
    };
    let url: String = table.required("url")?;
    let location = if url.starts_with("postgres://") || url.starts_with("postgresql://") {
        postgres(table, &url)
    } else {
        sqlite(table, &url)
    };
    location.map(|location| StoreSettings { location, cache_bytes, history })
}

fn postgres(table: &Table<'_>, url: &str) -> Option<Location> {
    cfg_select! {
        feature = "postgres" => Some(Location::Postgres(super::postgres::read(table, url)?.into())),
        _ => {
            table.lacks_feature("url", "postgres");
            None
        }
    }
}

fn sqlite(table: &Table<'_>, url: &str) -> Option<Location> {
    if url.contains("://") || url == ":memory:" || table.resolve(url).is_dir() {
        table.error("url", "expected the path of a SQLite file, or a postgres:// URL");
        return None;
    }
    table.warn_if_set(&["stale_for"], "with SQLite, which is never down by itself");
    cfg_select! {
        feature = "sqlite" => Some(Location::Sqlite(table.resolve(url))),
        _ => {
            table.lacks_feature("url", "sqlite");
            None
        }
    }
}
