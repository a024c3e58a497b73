//! The steps of one link's test. Field names are part of the interface.

use std::fmt::Display;

use anyhow::Result;
use serde::Serialize;

use crate::cli::output::{Printable, say};
use crate::gms::holder::fronted::{Finding, Verdict};

#[derive(Serialize)]
pub struct Report {
    /// `partner`, `sip`, `upstream`, `issuer` or `store`.
    kind: &'static str,
    pub name: String,
    address: String,
    pub ok: bool,
    steps: Vec<Finding>,
}

/// The step that failed.
pub struct Fault(Finding);

impl Fault {
    pub fn new(step: &'static str, found: impl Display, fix: impl Into<String>) -> Self {
        Self(Finding::failed(step, found.to_string(), fix))
    }
}

impl Report {
    pub fn new(kind: &'static str, name: &str, address: impl Display) -> Self {
        Self { kind, name: name.into(), address: address.to_string(), ok: true, steps: Vec::new() }
    }

    pub fn add(&mut self, finding: Finding) {
        self.ok &= finding.verdict != Verdict::Failed;
        self.steps.push(finding);
    }

    pub fn pass(&mut self, step: &'static str, found: impl Into<String>) {
        self.add(Finding::ok(step, found));
    }

    pub fn warn(&mut self, step: &'static str, found: impl Into<String>) {
        self.add(Finding::warning(step, found));
    }

    pub fn end(mut self, outcome: Result<(), Fault>) -> Self {
        if let Err(Fault(finding)) = outcome {
            self.add(finding);
        }
        self
    }

    pub fn print(&self) -> Result<()> {
        say!(
            "{}{} at {}",
            Printable(&self.name),
            if self.kind == "sip" { " for SIP" } else { "" },
            self.address
        );
        for Finding { step, verdict, found, fix } in &self.steps {
            let verdict = match verdict {
                Verdict::Ok => "ok",
                Verdict::Warning => "warning",
                Verdict::Failed => "FAILED",
            };
            say!("  {verdict:<7} {step:<16} {}", Printable(found));
            if let Some(fix) = fix {
                say!("  To fix: {}", Printable(fix));
            }
        }
        Ok(())
    }
}
