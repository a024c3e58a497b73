//! What the demo does, and what it suggests trying next.

use anyhow::{Result, ensure};
use bytes::Bytes;
use http::{Method, Response, StatusCode};

use super::phone::Phone;
use super::provider::Provider;
use crate::cli::output::{say, shell_word};
use crate::group::gmop::GmopMediaType;
use crate::group::{self, Directory, HomePath};

const ANA: &str = "sip:ana@north.example";
const BO: &str = "sip:bo@south.example";
const DISPATCH: &str = "sip:dispatch@north.example";
const FIRE: &str = "sip:fire@north.example";
const EMS: &str = "sip:ems@south.example";
const FLOOD: &str = "sip:flood@north.example";
const FORMATION: &str = include_str!("formation.xml");

pub async fn show(north: &Provider, south: &Provider) -> Result<()> {
    say!("\n1. Each provider has a group, with a member at the other.\n");
    for (provider, owner, id, name) in [(north, ANA, FIRE, "Fire North"), (south, BO, EMS, "Ambulance South")]
    {
        if provider.ask(owner, Method::GET, &by_id(id), None).await?.status() != StatusCode::OK {
            let document = include_str!("group.xml").replace("GROUP-ID", id).replace("GROUP-NAME", name);
            succeeded(
                provider
                    .ask(
                        owner,
                        Method::PUT,
                        &home(owner, "group.xml"),
                        Some((group::GROUPS.media_type, document)),
                    )
                    .await?,
            )?;
        }
        let snapshot = provider.snapshot();
        say!("   {} at {} has {id}", snapshot.provider.name, snapshot.provider.xcap_root);
        if let Some(root) =
            snapshot.fronted.as_ref().and_then(|fronted| fronted.link.settings().roots.first())
        {
            say!("   {} leaves its groups in the GMS at {root}, which it fronts", snapshot.provider.name);
        }
    }

    say!("\n2. {ANA} reads south's group through her own gateway, knowing only its ID.");
    let response = succeeded(north.ask(ANA, Method::GET, &by_id(EMS), None).await?)?;
    say!("\n   The client sent to north:\n{}", indented(&north.last_request()));
    say!("\n   The partner, south, received over mutual TLS:\n{}", indented(&south.last_request()));
    say!("\n   The client got {}, and as a plain member sees only her own entry:", response.status());
    say!("{}", indented(&String::from_utf8_lossy(response.body())));

    say!("\n3. {DISPATCH} combines both groups into {FLOOD}, then dissolves it.\n");
    if north.ask(DISPATCH, Method::GET, &by_id(FLOOD), None).await?.status() != StatusCode::OK {
        let formation = Some((GmopMediaType::CURRENT.0, FORMATION.into()));
        succeeded(north.ask(DISPATCH, Method::POST, &home(DISPATCH, "flood.xml"), formation).await?)?;
    }
    say!("   Formed:    {}", mark_at(south).await?);
    succeeded(north.ask(DISPATCH, Method::DELETE, &by_id(FLOOD), None).await?)?;
    say!("   Dissolved: {}", mark_at(south).await?);
    if north.snapshot().keys.is_some() {
        show_keys(north, south).await?;
    }
    Ok(())
}

async fn show_keys(north: &Provider, south: &Provider) -> Result<()> {
    say!("\n4. Each member's phone subscribes at its own provider, and opens the key of {FIRE}.\n");
    let (kms, signer) = (north.kms()?.domain, north.snapshot().provider.psi.to_string());
    let (mut ana, mut bo) =
        (Phone::subscribe(north, ANA, &by_id(FIRE)).await?, Phone::subscribe(south, BO, &by_id(FIRE)).await?);
    let mut next_keys = async || {
        let keys = [ana.next_key(&signer, &kms).await?, bo.next_key(&signer, &kms).await?];
        for (user, key) in [ANA, BO].into_iter().zip(&keys) {
            say!(
                "   {user} {}",
                key.as_ref().map_or("is given no new key".into(), |key| format!(
                    "has the key with the ID {:08x}",
                    key.id
                ))
            );
        }
        anyhow::Ok(keys.map(|material| material.map(|material| material.key)))
    };
    let [first, of_bo] = next_keys().await?;
    ensure!(first.is_some() && first == of_bo, "the members have different keys");
    say!("   It is the same key.\n\n   {ANA} removes {BO} from the group.\n");

    let before = succeeded(north.ask(ANA, Method::GET, &by_id(FIRE), None).await?)?;
    let entry = format!("{}/~~/group/list-service/list/entry%5B@uri=%22{BO}%22%5D", by_id(FIRE));
    succeeded(north.ask(ANA, Method::DELETE, &entry, None).await?)?;
    let keys = next_keys().await;
    // So that the tour can be taken again.
    let document = Some((group::GROUPS.media_type, String::from_utf8_lossy(before.body()).into()));
    succeeded(north.ask(ANA, Method::PUT, &by_id(FIRE), document).await?)?;
    let [second, of_bo] = keys?;
    ensure!(second.is_some() && second != first && of_bo.is_none(), "the removal has brought no new key");
    ana.unsubscribe().await?;
    bo.unsubscribe().await
}

pub fn suggest(north: &Provider, south: &Provider) -> Result<()> {
    let formation = north.dir.join("formation.xml");
    if !formation.exists() {
        std::fs::write(&formation, FORMATION)?;
    }
    let rename =
        "-X PUT -H 'Content-Type: application/xcap-el+xml' --data '<display-name>Medics</display-name>'";
    let form =
        format!("-H 'Content-Type: {}' --data-binary @{}", GmopMediaType::CURRENT.0, shell_word(&formation));
    say!("\nTry it yourself, in another terminal:");
    for (what, command) in [
        ("Read south's group through north", north.curl(ANA, "", &by_id(EMS))?),
        (
            "Rename it at south, as its owner",
            south.curl(BO, rename, &format!("{}/~~/group/list-service/display-name", by_id(EMS)))?,
        ),
        ("Form the temporary group", north.curl(DISPATCH, &form, &home(DISPATCH, "flood.xml"))?),
        ("See the mark at south", south.command("regroup list")?),
        ("Dissolve it", north.curl(DISPATCH, "-X DELETE", &by_id(FLOOD))?),
    ] {
        say!("\n# {what}\n{command}");
    }
    if south.snapshot().fronted.is_some() {
        say!("\n# Test the GMS that south fronts\n{}", south.command(&format!("probe --group {EMS}"))?);
    }
    say!(
        "\nThen edit `groups` in {} and read again: no restart is needed.",
        north.dir.join("routes/south.toml").display()
    );
    if let Some(admin) = north.snapshot().startup.admin {
        say!("North's status page is at http://{admin}/");
    }
    say!("\nServing. Press Ctrl-C to stop.");
    Ok(())
}

async fn mark_at(south: &Provider) -> Result<String> {
    let document = succeeded(south.ask(BO, Method::GET, &by_id(EMS), None).await?)?;
    let is_marked = String::from_utf8_lossy(document.body()).contains(FLOOD);
    Ok(format!("south's {EMS} {}", if is_marked { "is marked as part of it" } else { "has no mark" }))
}

fn succeeded(response: Response<Bytes>) -> Result<Response<Bytes>> {
    ensure!(
        response.status().is_success(),
        "a request got {}: {}",
        response.status(),
        String::from_utf8_lossy(response.body()).trim()
    );
    Ok(response)
}

fn by_id(id: &str) -> String {
    id.parse().map(|id| Directory::CURRENT.selector(&id)).unwrap_or_default()
}

fn home(user: &str, name: &str) -> String {
    user.parse().map(|owner| HomePath { owner, name: name.into() }.selector()).unwrap_or_default()
}

fn indented(text: &str) -> String {
    text.lines().map(|line| format!("     {line}")).collect::<Vec<_>>().join("\n")
}
