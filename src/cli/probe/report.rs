//! The steps of one link's test. Field names are part of the interface.

use std::fmt::Display;

use anyhow::Result;
use serde::Serialize;

use crate::cli::output::{Printable, say};

#[derive(Serialize)]
pub struct Report {
    /// `partner`, `sip`, `upstream`, `issuer` or `store`.
    kind: &'static str,
    pub name: String,
    address: String,
    pub ok: bool,
    steps: Vec<Step>,
}

#[derive(Serialize)]
struct Step {
    #[serde(rename = "step")]
    name: &'static str,
    /// `ok`, `warning` or `failed`.
    verdict: &'static str,
    found: String,
    fix: Option<String>,
}

/// The step that failed.
pub struct Fault(Step);

impl Fault {
    pub fn new(name: &'static str, found: impl Display, fix: impl Into<String>) -> Self {
        Self(Step { name, verdict: "failed", found: found.to_string(), fix: Some(fix.into()) })
    }
}

impl Report {
    pub fn new(kind: &'static str, name: &str, address: impl Display) -> Self {
        Self { kind, name: name.into(), address: address.to_string(), ok: true, steps: Vec::new() }
    }

    pub fn pass(&mut self, name: &'static str, found: impl Into<String>) {
        self.steps.push(Step { name, verdict: "ok", found: found.into(), fix: None });
    }

    pub fn warn(&mut self, name: &'static str, found: impl Into<String>) {
        self.steps.push(Step { name, verdict: "warning", found: found.into(), fix: None });
    }

    pub fn end(mut self, outcome: Result<(), Fault>) -> Self {
        self.ok = outcome.is_ok();
        self.steps.extend(outcome.err().map(|fault| fault.0));
        self
    }

    pub fn print(&self) -> Result<()> {
        say!(
            "{}{} at {}",
            Printable(&self.name),
            if self.kind == "sip" { " for SIP" } else { "" },
            self.address
        );
        for Step { name, verdict, found, fix } in &self.steps {
            say!("  {:<7} {name:<16} {}", if fix.is_some() { "FAILED" } else { verdict }, Printable(found));
            if let Some(fix) = fix {
                say!("  To fix: {}", Printable(fix));
            }
        }
        Ok(())
    }
}
