//! A provider in front of the stand-in GMS, and what its users must do differently for each habit.

use std::sync::Arc;

use super::{Habit, Provider, StandIn, administrator, by_id, group, home};

impl Provider {
    /// Leaves its groups to `gms`, with the settings that the manual asks for.
    pub fn before(self, gms: &Arc<StandIn>) -> Self {
        let mut provider = self.in_front_of(gms.clone(), &gms.mock.root());
        provider.stand_in = Some(gms.clone());
        if gms.has(Habit::NoContent) {
            provider.done = 204;
        }
        if gms.has(Habit::Trusting) || gms.has(Habit::IgnoresDomains) {
            provider.add("[upstream]", "guard = true");
        }
        if gms.has(Habit::BearerOnly) {
            provider.write("gateway.key", gms.token_key.private_pem());
            provider.add("[upstream]", "auth = 'token'\ntoken_key = 'gateway.key'");
        }
        provider
    }

    /// Takes its store away, so that it only relays.
    pub fn relaying(mut self) -> Self {
        self.remove("[store]").replace("[upstream]", "holds_groups = true", "");
        self
    }

    pub fn gms(&self) -> &StandIn {
        self.stand_in.as_ref().unwrap()
    }

    pub fn has_habit(&self, habit: Habit) -> bool {
        self.stand_in.as_ref().is_some_and(|gms| gms.has(habit))
    }

    /// Whether a write leaves more of a group than its name and members.
    pub fn keeps_settings(&self) -> bool {
        !self.has_habit(Habit::DropsSettings)
    }

    /// Who must be a member of each group: to be allowed to change it, or for its address to be found.
    pub fn administrators(&self) -> Vec<String> {
        let must_be_members =
            self.has_habit(Habit::AdministratorsOnly) || self.has_habit(Habit::NoWritesById);
        if must_be_members { vec![self.id("ana"), self.id("chief")] } else { Vec::new() }
    }

    /// The group `sip:{name}@…`, in a form in which ana and chief can change it.
    pub fn document(&self, name: &str, members: &[&str], extra: &str) -> String {
        let administrators: Vec<_> = self.administrators().iter().map(|id| administrator(id)).collect();
        let entries: Vec<_> =
            members.iter().copied().chain(administrators.iter().map(String::as_str)).collect();
        group(&self.id(name), &entries, extra)
    }

    /// Where ana creates that group.
    pub fn home_of(&self, name: &str) -> String {
        let id = self.id(name);
        home(&self.id("ana"), if self.has_habit(Habit::NamedById) { &id } else { name })
    }

    /// Where she finds it again: at that address, unless the GMS has nothing in its users tree.
    pub fn address_of(&self, name: &str) -> String {
        if self.has_habit(Habit::Blanks) { by_id(&self.id(name)) } else { self.home_of(name) }
    }
}
