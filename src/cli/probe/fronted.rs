//! The steps for the fronted server: whether it serves us, and for a GMS, what its habits are.

use bytes::Bytes;
use futures_util::future::join_all;
use http::{Response, StatusCode};
use tokio_util::task::TaskTracker;

use super::connect::Prober;
use super::report::{Fault, Report};
use crate::config::{Auth, Fronted, Snapshot};
use crate::gms::Gms;
use crate::gms::holder::answers::describe;
use crate::gms::holder::fronted::Finding;
use crate::group::WrittenId;
use crate::node::checks;
use crate::routing::Home;
use crate::upstream::{self, State, Tree};
use crate::xcap::XcapRoot;
use crate::xcap::refusal::Refusal;

/// A report for each root. The habits are in that of the first that works.
pub async fn probe(snapshot: &Snapshot, group: Option<&WrittenId>) -> Vec<Report> {
    let Some(fronted) = &snapshot.fronted else { return Vec::new() };
    let at_root = async |root: &XcapRoot| {
        let mut prober =
            Prober { snapshot, link: &fronted.link, report: Report::new("upstream", "upstream", root) };
        let outcome = probe_root(&mut prober, fronted, root).await;
        prober.report.end(outcome)
    };
    let mut reports = join_all(fronted.link.settings().roots.iter().map(at_root)).await;
    if snapshot.home().is_fronted()
        && let Some(report) = reports.iter_mut().find(|report| report.ok)
    {
        for finding in examine(snapshot, group).await {
            report.add(finding);
        }
    }
    reports
}

async fn probe_root(prober: &mut Prober<'_>, fronted: &Fronted, root: &XcapRoot) -> Result<(), Fault> {
    let snapshot = prober.snapshot;
    prober.reach(root).await?;
    let caps = prober.ask(root, &checks::call_to_fronted(snapshot, fronted, checks::CAPABILITIES)).await?;
    let fault = |response, fix: &str| Err(Fault::new("XCAP", describe(response), fix));
    match checks::judge_fronted(fronted, &caps) {
        _ if upstream::is_outage(&caps) => {
            return fault(&caps, "the link is sound, but the server is failing");
        }
        State::Down => return fault(&caps, "the link is sound, but the server is failing"),
        State::Refusing if caps.status() != StatusCode::FORBIDDEN => {
            return fault(
                &caps,
                "the server must accept our client certificate, and with auth = \"token\" the key that `upstream-key` prints",
            );
        }
        _ => {}
    }
    // Some servers refuse xcap-caps to everybody, so only a second refusal shows that it is about us.
    let needs_absence = snapshot.home() == Home::GmsBesideStore;
    if is_refusal(&caps) || needs_absence {
        let made_up = fronted.made_up_address(Tree::ById);
        let absent = prober.ask(root, &checks::call_to_fronted(snapshot, fronted, &made_up)).await?;
        if is_refusal(&absent) && (needs_absence || !matches!(fronted.auth, Auth::Passthrough)) {
            let found = format!("{} to {}", describe(&absent), fronted.reads_as);
            return Err(Fault::new("XCAP", found, advice_on_refusal(fronted)));
        }
    }
    prober.report.pass("XCAP", format!("{} for xcap-caps", caps.status()));
    Ok(())
}

fn is_refusal(response: &Response<Bytes>) -> bool {
    matches!(response.status(), StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)
}

fn advice_on_refusal(fronted: &Fronted) -> String {
    let first = match fronted.auth {
        Auth::Token(_) => {
            "the server must trust the key that `upstream-key` prints, and expect our token_iss and token_aud"
        }
        _ => {
            "the server must believe X-3GPP-Asserted-Identity from this gateway; if it takes only tokens, set auth = \"token\""
        }
    };
    format!("{first}. It must also know {}; upstream.reads_as can name another identity", fronted.reads_as)
}

async fn examine(snapshot: &Snapshot, group: Option<&WrittenId>) -> Vec<Finding> {
    // Without the store, so that nothing is created or changed.
    let gms = Gms::new(None, TaskTracker::new());
    let fronted = gms.fronted(snapshot);
    let failed =
        |step, cause: Refusal| Finding::failed(step, cause.to_string(), "the server is failing; see its log");
    let mut findings =
        vec![fronted.examine_absence().await.unwrap_or_else(|cause| failed("absent groups", cause))];
    let Some(id) = group else {
        let advice = "not tested: whether reads_as sees it whole, whether a stranger does, and the GMS's other habits; run `probe --group ID`";
        findings.push(Finding::warning("a real group", advice));
        return findings;
    };
    match fronted.examine_group(id).await {
        Ok(of_group) => findings.extend(of_group.into_iter().chain(fronted.habits_in_writing())),
        Err(Refusal::NotFound(_)) => findings.push(Finding::failed(
            "a real group",
            format!("the GMS has no group {}, or hides it from upstream.reads_as", id.id),
            "name a group that it has, and that is enabled; or check upstream.reads_as and upstream.directory",
        )),
        Err(cause) => findings.push(failed("a real group", cause)),
    }
    findings
}
