//! One provider of the demo, and a client of it.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, Response};
use parking_lot::Mutex;

use crate::cli::output::shell_word;
use crate::cli::{kms, load_for_serving, token};
use crate::config::Snapshot;
use crate::keys::DevelopmentKms;
use crate::node::Gateway;
use crate::server::{Server, Tap};
use crate::tls::Authority;
use crate::upstream::{Call, Link, LinkLimits, LinkSettings};

pub struct Provider {
    pub server: Server,
    pub dir: PathBuf,
    client: Arc<Link>,
    last_request: Arc<Mutex<String>>,
}

impl Provider {
    pub async fn start(dir: &Path) -> Result<Self> {
        let last_request = Arc::new(Mutex::new(String::new()));
        let seen = last_request.clone();
        let tap: Tap = Box::new(move |request| *seen.lock() = describe(request));
        let server = serve(&dir.join("gateway.toml"), Some(tap)).await?;

        let authority = crate::tls::Contents::read(&std::fs::read(dir.join("certs/ca.crt"))?, None)
            .map(|contents| Authority::new(contents.certificates))
            .map_err(|cause| anyhow!(cause))?;
        let roots = vec![server.gateway().shared().live.snapshot().provider.xcap_root.clone()];
        let client = Link::renew(
            LinkSettings { name: "demo".into(), roots, authority: Some(authority), credentials: None },
            None,
        )?;
        Ok(Self { server, dir: dir.to_owned(), client, last_request })
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.server.gateway().shared().live.snapshot()
    }

    /// The head of the last request that came to its listener.
    pub fn last_request(&self) -> String {
        self.last_request.lock().clone()
    }

    pub fn token(&self, user: &str) -> Result<String> {
        token::mint(&self.dir.join("gateway.toml"), &self.snapshot(), &token::Arguments::of(user.parse()?))
    }

    pub fn kms(&self) -> Result<DevelopmentKms> {
        kms::open(&self.dir.join("gateway.toml"))
    }

    /// Sends a request as one of its users.
    pub async fn ask(
        &self,
        user: &str,
        method: Method,
        target: &str,
        body: Option<(&'static str, String)>,
    ) -> Result<Response<Bytes>> {
        let token = self.token(user)?;
        let mut call = Call::new(method, target);
        call.headers.insert(AUTHORIZATION, format!("Bearer {token}").try_into()?);
        if let Some((media_type, body)) = body {
            call.headers.insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
            call.body = body.into();
        }
        Ok(self.client.send(&call, &LinkLimits::default()).await?.response)
    }

    /// A command of this program, for this provider.
    pub fn command(&self, words: &str) -> Result<String> {
        Ok(format!(
            "{} --config {} {words}",
            shell_word(&std::env::current_exe()?),
            shell_word(&self.dir.join("gateway.toml"))
        ))
    }

    /// The curl command that sends a request as one of its users.
    pub fn curl(&self, user: &str, options: &str, target: &str) -> Result<String> {
        let (ca, token) =
            (shell_word(&self.dir.join("certs/ca.crt")), self.command(&format!("token {user}"))?);
        let options = if options.is_empty() { String::new() } else { format!("  {options} \\\n") };
        Ok(format!(
            "curl -i --cacert {ca} \\\n  -H \"Authorization: Bearer $({token})\" \\\n{options}  '{}/{target}'",
            self.snapshot().provider.xcap_root
        ))
    }
}

/// Starts a gateway.
pub async fn serve(config: &Path, tap: Option<Tap>) -> Result<Server> {
    let (snapshot, sources) = load_for_serving(config)?;
    for address in
        snapshot.startup.listeners.iter().map(|listener| listener.address).chain(snapshot.startup.admin)
    {
        let advice = "the demo needs a port that is busy; if it is already running, stop it, or else use a new --dir with another --port";
        crate::net::accept::bind(address, &[]).context(advice)?;
    }
    Ok(Server::start(Gateway::start(config, snapshot, sources).await?, tap)?)
}

fn describe<B>(request: &Request<B>) -> String {
    let mut head = format!("{} {} {:?}\n", request.method(), request.uri(), request.version());
    for (name, value) in request.headers() {
        let _ = writeln!(
            head,
            "{name}: {}",
            if name == AUTHORIZATION { "Bearer (the token)" } else { value.to_str().unwrap_or_default() }
        );
    }
    head
}
