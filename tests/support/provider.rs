//! A provider: its folder of files, and the gateway process that serves from them.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use jsonwebtoken::Algorithm;
use serde_json::Value;
use tempfile::TempDir;

use super::{Ca, Cert, Client, Mock, Ran, Running, Signer, StandIn, eventually, free_ports, gateway_command};

pub struct Provider {
    pub name: String,
    /// The first of its ports, which is the listener's.
    pub port: u16,
    pub ca: Arc<Ca>,
    pub cert: Cert,
    pub signer: Arc<Signer>,
    pub process: Option<Running>,
    /// The status with which a group is replaced or deleted.
    pub done: u16,
    /// The server that holds its groups, if its store does not.
    gms: Option<Arc<dyn Send + Sync>>,
    /// That server, if it is the stand-in.
    pub stand_in: Option<Arc<StandIn>>,
    sections: BTreeMap<&'static str, String>,
    dir: TempDir,
}

impl Provider {
    /// A provider of `{name}.example` with a store, not yet started.
    pub fn new(name: &str) -> Self {
        let ca = Ca::new(name);
        let cert = ca.issue(&format!("gms.{name}.example"));
        Self::with_keys(name, ca.into(), cert, Signer::new(Algorithm::ES256).into())
    }

    fn with_keys(name: &str, ca: Arc<Ca>, cert: Cert, signer: Arc<Signer>) -> Self {
        let (port, dir) = (free_ports(), TempDir::new().unwrap());
        let mut provider = Self {
            name: name.into(),
            port,
            ca,
            cert,
            signer,
            process: None,
            gms: None,
            stand_in: None,
            done: 200,
            sections: BTreeMap::new(),
            dir,
        };
        fs::create_dir(provider.path("routes")).unwrap();
        for (file, content) in [
            ("ca.crt", provider.ca.pem()),
            ("gms.crt", provider.cert.pem.clone()),
            ("gms.key", provider.cert.key.clone()),
            ("idms.pem", provider.signer.pem()),
        ] {
            provider.write(file, content);
        }
        let domain = format!("{name}.example");
        provider
            .set("[provider]", &format!("name = '{name}'\nxcap_root = '{}'\npsi = 'sip:gms@{domain}'\ngroups = ['sip:*@{domain}']", provider.root()))
            .set("[tls]", "cert = 'gms.crt'\nkey = 'gms.key'")
            .set("[[listen]]", &format!("address = '127.0.0.1:{port}'"))
            .set("[[issuer]]", &format!("keys = 'idms.pem'\nusers = ['sip:*@{domain}']"))
            .set("[[trusted]]", &format!("cert_name = 'mcptt.{domain}'\nca = 'ca.crt'\nasserts = ['sip:*@{domain}']"))
            .set("[policy]", &format!("mc_servers = ['sip:mcptt@{domain}']\nadmins = ['sip:chief@{domain}']\nmay_regroup = ['sip:dispatch*@{domain}']"))
            .set("[store]", &crate::new_store());
        provider
    }

    /// Leaves its groups to a `gms` at `root`.
    pub fn in_front_of(mut self, gms: Arc<dyn Send + Sync>, root: &str) -> Self {
        self.gms = Some(gms);
        self.set(
            "[upstream]",
            &format!("xcap_root = '{root}'\nholds_groups = true\nreads_as = '{}'", self.id("mcptt")),
        );
        self
    }

    /// Another node of the same provider, with the same store setting, keys and routes.
    pub fn sibling(&self) -> Self {
        let mut node = Self::with_keys(&self.name, self.ca.clone(), self.cert.clone(), self.signer.clone());
        for section in
            ["[store]", "[limits]"].into_iter().filter(|section| self.sections.contains_key(section))
        {
            node.set(section, &self.sections[section]);
        }
        for entry in fs::read_dir(self.path("routes")).unwrap().flatten() {
            fs::copy(entry.path(), node.path("routes").join(entry.file_name())).unwrap();
        }
        node
    }

    /// Replaces a section of `gateway.toml`.
    pub fn set(&mut self, section: &'static str, keys: &str) -> &mut Self {
        self.sections.insert(section, keys.into());
        self.save()
    }

    pub fn add(&mut self, section: &'static str, keys: &str) -> &mut Self {
        let joined = format!("{}\n{keys}", self.sections.get(section).map_or("", String::as_str));
        self.set(section, &joined)
    }

    pub fn replace(&mut self, section: &'static str, old: &str, new: &str) -> &mut Self {
        assert!(self.sections[section].contains(old));
        self.set(section, &self.sections[section].replace(old, new))
    }

    pub fn remove(&mut self, section: &str) -> &mut Self {
        self.sections.remove(section);
        self.save()
    }

    fn save(&mut self) -> &mut Self {
        self.write(
            "gateway.toml",
            self.sections.iter().map(|(name, keys)| format!("{name}\n{keys}\n")).collect::<Vec<_>>().concat(),
        );
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// Saves a file by renaming.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(".saving"), content).unwrap();
        fs::rename(self.path(".saving"), self.path(name)).unwrap();
    }

    pub fn with_admin(&mut self) -> &mut Self {
        self.set("[admin]", &format!("address = '127.0.0.1:{}'", self.admin().port))
    }

    pub fn admin(&self) -> Client {
        Client::plain(self.port + 4, "")
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.admin().get("status").is(200).body).unwrap()
    }

    /// Waits until a root of its first partner is in a state, and gives that root's status.
    #[track_caller]
    pub fn awaits_state(&self, root: usize, state: &str) -> Value {
        let look = || self.status()["partners"][0]["roots"][root].take();
        eventually(&format!("root {root} is {state}"), || look()["state"] == state);
        look()
    }

    pub fn root(&self) -> String {
        format!("https://127.0.0.1:{}/xcap-root", self.port)
    }

    /// Writes the route file of `partner`, with `extra` keys, reaching it at `root`.
    pub fn route_at(&self, partner: &Self, root: &str, extra: &str) {
        let (name, domain) = (&partner.name, format!("{}.example", partner.name));
        self.write(&format!("routes/{name}.crt"), partner.ca.pem());
        let roots = if root.starts_with('[') { root.into() } else { format!("'{root}'") };
        let file = format!(
            "xcap_root = {roots}\npsi = 'sip:gms@{domain}'\ngroups = ['sip:*@{domain}']\nca = '{name}.crt'\ncert_name = 'gms.{domain}'\n\
             asserts = ['sip:*@{domain}']\nmay_regroup = ['sip:dispatch*@{domain}']\n{extra}\n"
        );
        self.write(&format!("routes/{name}.toml"), file);
    }

    pub fn route(&self, partner: &Self, extra: &str) {
        self.route_at(partner, &partner.root(), extra);
    }

    /// Makes a mock stand in for `partner`. It demands our client certificate.
    pub fn route_to_mock(&self, partner: &Self, extra: &str) -> Mock {
        let mock = Mock::start(Some(partner.cert.server(Some(&self.ca))));
        self.route_at(partner, &mock.root(), extra);
        mock
    }

    pub fn command(&self, words: &[&str]) -> Command {
        let mut command = gateway_command();
        command.args(words).current_dir(self.dir.path());
        command
    }

    pub fn run(&self, words: &[&str]) -> Ran {
        Ran::of(&mut self.command(words))
    }

    /// Runs a command whose words have no spaces.
    pub fn does(&self, line: &str) -> Ran {
        self.run(&line.split(' ').collect::<Vec<_>>())
    }

    pub fn members(&self, id: &str) -> Vec<String> {
        let shown = self.json(&["group", "show", id, "--json"]);
        let members = shown["members"].as_array().unwrap().iter();
        let ids = members.map(|member| member["uri"].as_str().unwrap().to_owned());
        ids.filter(|id| !self.administrators().contains(id)).collect()
    }

    pub fn json(&self, words: &[&str]) -> Value {
        serde_json::from_str(&self.run(words).ok()).unwrap()
    }

    pub fn start(&mut self) -> &mut Self {
        self.launch(self.command(&["serve"]))
    }

    /// Starts under a limit of the shell's, such as `-n 64`.
    pub fn start_with_ulimit(&mut self, limit: &str) -> &mut Self {
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &format!("ulimit {limit} && exec \"$0\" serve"), &super::gateway_binary()])
            .current_dir(self.dir.path());
        self.launch(shell)
    }

    pub fn launch(&mut self, mut command: Command) -> &mut Self {
        self.kill();
        let child = command
            .stdout(File::create(self.path("stdout")).unwrap())
            .stderr(File::create(self.path("stderr")).unwrap())
            .spawn();
        let mut process = Running(child.unwrap());
        eventually("the gateway listens", || {
            assert!(process.0.try_wait().unwrap().is_none(), "the gateway exited: {}", self.log());
            self.log().contains("ready")
        });
        self.process = Some(process);
        self
    }

    pub fn started(mut self) -> Self {
        self.start();
        self
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn signal(&self, signal: rustix::process::Signal) {
        self.process.as_ref().unwrap().signal(signal);
    }

    pub fn log(&self) -> String {
        self.read("stderr")
    }

    #[track_caller]
    pub fn awaits_log(&self, text: &str) {
        eventually(&format!("the log says {text:?}"), || self.log().contains(text));
    }

    /// Makes an edit, and waits until it is in force.
    pub fn reload(&mut self, edit: impl FnOnce(&mut Self)) {
        let reloads = |provider: &Self| provider.log().matches("configuration reloaded").count();
        let before = reloads(self);
        edit(self);
        eventually("the edit is loaded", || reloads(self) > before);
    }

    pub fn id(&self, user: &str) -> String {
        format!("sip:{user}@{}.example", self.name)
    }

    pub fn token(&self, user: &str) -> String {
        self.signer.token(&self.id(user), &Value::Null)
    }

    /// A client with this certificate, or none, and no credentials in its headers.
    pub fn client(&self, cert: Option<&Cert>) -> Client {
        Client { tls: Some(self.ca.client(cert).into()), ..Client::plain(self.port, "/xcap-root") }
    }

    pub fn user(&self, user: &str) -> Client {
        self.client(None).bearer(&self.token(user))
    }

    /// Our own trusted server, asserting one of our identities.
    pub fn trusted(&self, user: &str) -> Client {
        self.client(Some(&self.ca.issue(&format!("mcptt.{}.example", self.name)))).asserting(&self.id(user))
    }

    /// The gateway of `partner`, asserting one of its identities.
    pub fn visitor(&self, partner: &Self, user: &str) -> Client {
        self.client(Some(&partner.cert)).asserting(&partner.id(user))
    }

    /// Creates `sip:{name}@…` as ana's, and returns the path of its ID.
    pub fn create(&self, name: &str, members: &[&str], extra: &str) -> String {
        let document = self.document(name, members, extra);
        self.user("ana").put(&self.home_of(name), &document).is(201);
        // This goes past the gateway, so subscribers hear of it only by a poll.
        if !self.keeps_settings() && !extra.is_empty() {
            self.gms().edit(&self.id(name), |_| document);
        }
        super::by_id(&self.id(name))
    }

    /// Gives one of ana's groups a new name, and says how a notification names the new version.
    #[track_caller]
    pub fn touch(&self, path: &str) -> String {
        let name = format!("<display-name>{}</display-name>", fastrand::u64(..));
        super::new_etag(&self.user("ana").put_element(&super::node(path, "display-name"), &name).is(200))
    }

    /// Sends a signal, and waits for the process to end.
    pub fn stop(&mut self, signal: rustix::process::Signal) -> &mut Self {
        self.signal(signal);
        self.process.take().unwrap().0.wait().unwrap();
        self
    }

    /// Adds a member to one of ana's groups.
    #[track_caller]
    pub fn add_member(&self, path: &str, member: &str) {
        let (ana, entry) = (self.user("ana"), format!("<entry uri='{member}'/>"));
        if self.gms.is_none() || self.stand_in.is_some() {
            ana.put_element(&super::entry(path, member), &entry).is(201);
            return;
        }
        // A WebDAV server has no node selectors.
        let read = ana.get(path).is(200);
        ana.with("If-Match", &read.etag())
            .put(path, &read.body.replace("</list>", &format!("{entry}</list>")))
            .is(self.done);
    }
}

impl Drop for Provider {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("the log of {}:\n{}", self.name, self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}

/// Running providers, each a partner of every other.
pub fn federation<const N: usize>(names: [&str; N]) -> [Provider; N] {
    peered(names.map(Provider::new))
}

pub fn peered<const N: usize>(providers: [Provider; N]) -> [Provider; N] {
    for provider in &providers {
        for partner in providers.iter().filter(|partner| partner.name != provider.name) {
            provider.route(partner, "");
        }
    }
    providers.map(Provider::started)
}

/// A running north, and a mock that stands in for its partner south.
pub fn with_mock_partner(route_keys: &str, limits: &str) -> (Provider, Provider, Mock) {
    with_mock_south(Provider::new("north"), route_keys, limits)
}

pub fn with_mock_south(mut north: Provider, route_keys: &str, limits: &str) -> (Provider, Provider, Mock) {
    let south = Provider::new("south");
    let mock = north.route_to_mock(&south, route_keys);
    north.set("[limits]", limits).start();
    (north, south, mock)
}

/// Has north's dispatcher form flood.
pub fn form(north: &Provider, ids: &[&str], extra: &str) -> super::Message {
    north
        .user("dispatch")
        .post(&super::home(&north.id("dispatch"), "t"), &super::formation(super::FLOOD, ids, extra))
}
