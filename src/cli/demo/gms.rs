//! The GMS that south fronts.

use std::path::Path;

use anyhow::Result;

use crate::cli::init::{self, Party};

pub const FOLDER: &str = "south-gms";

/// Writes its files, and returns what south's `gateway.toml` needs to front it.
pub fn write(dir: &Path, south: &Party, port: u16) -> Result<String> {
    let (certificate, key) = south.issue(&["groups.south.example", "127.0.0.1"])?;
    let config = include_str!("gms.toml").replace("GMS-PORT", &port.to_string());
    for (name, content) in [("gms.crt", certificate), ("gms.key", key), ("gateway.toml", config)] {
        init::create(&dir.join(name), &content)?;
    }
    Ok(format!(
        r#"
[upstream]
xcap_root = "https://127.0.0.1:{port}/xcap-root"
ca = "certs/ca.crt"
holds_groups = true
reads_as = "sip:mcptt@south.example"
guard = true
"#
    ))
}
