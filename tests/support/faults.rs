//! A bad day for one subscription, to groups at its own provider and at a partner.

use rustix::process::Signal;

use super::{CY, Knowledge, Provider, Relay, by_id, entry, eventually, truth};

/// A client that has subscribed as cy, and never subscribes anew.
pub trait Subscriber {
    /// Refreshes, with the same list.
    fn refresh(&mut self, day: &BadDay);
    fn lose_connection(&mut self, day: &BadDay);
    /// What it does by itself once north is back.
    fn after_restart(&mut self, _: &BadDay) {}
    fn comes_to_know(&mut self, truth: &Knowledge);
}

#[derive(Debug, Clone, Copy)]
pub enum Event {
    Edit(usize),
    /// A group is deleted, or made again.
    Existence(usize),
    /// Cy leaves a group, or at north joins it again.
    Right(usize),
    PartnerRestart(Signal),
    Restart(Signal),
    PartnerConnectionCloses,
    ConnectionCloses,
    Refresh,
}

pub struct BadDay {
    pub north: Provider,
    pub south: Provider,
    to_south: Relay,
    /// Three of north's groups, then three of south's.
    paths: Vec<String>,
}

impl BadDay {
    pub fn begin(south_keeps_subscriptions: bool) -> Self {
        let [mut north, mut south] = ["north", "south"].map(Provider::new);
        let to_south = Relay::to(south.sip_port() + 1);
        north.route(&south, &format!("sip = 'sips:127.0.0.1:{}'", to_south.port));
        south.route(&north, "");
        for (provider, keeps) in [(&mut north, true), (&mut south, south_keeps_subscriptions)] {
            provider
                .with_sip(&format!("notify_interval = '50ms'\nkeep_subscriptions = {keeps}"))
                .with_admin()
                .start();
        }
        let paths = (0..6)
            .map(|number| [&north, &south][number / 3].create(&format!("g{number}"), &[CY], ""))
            .collect();
        Self { north, south, to_south, paths }
    }

    pub fn list(&self) -> Vec<&str> {
        self.paths.iter().map(String::as_str).collect()
    }

    /// Brings these about one after the other, and then waits until the subscriber knows how things stand.
    pub fn survive(&mut self, subscriber: &mut impl Subscriber, events: &[Event]) {
        println!("{events:?}");
        for event in events {
            match *event {
                Event::Edit(number) | Event::Existence(number) | Event::Right(number) => {
                    self.change(number, *event);
                }
                Event::PartnerRestart(signal) => _ = self.south.stop(signal).start(),
                Event::Restart(signal) => {
                    self.north.stop(signal);
                    self.change(3, Event::Edit(3));
                    self.north.start();
                    subscriber.after_restart(self);
                }
                Event::PartnerConnectionCloses => self.to_south.cut(),
                Event::ConnectionCloses => subscriber.lose_connection(self),
                Event::Refresh => subscriber.refresh(self),
            }
        }
        let cy = self.north.user("cy");
        eventually("north reaches south", || cy.get(&by_id("sip:none@south.example")).status() == 404);
        subscriber.comes_to_know(&truth(&cy, &self.list()));
        // If nothing that it may see has changed, it knew all that before north had resumed its subscription.
        eventually("north has the subscription", || self.north.status()["subscriptions"] != 0);
        assert_eq!(self.north.status()["subscriptions"], 1);
    }

    pub fn survive_by_chance(&mut self, subscriber: &mut impl Subscriber, seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..6 {
            let events: [_; 4] = std::array::from_fn(|_| {
                let (number, signal) = (random.usize(..6), [Signal::KILL, Signal::TERM][random.usize(..2)]);
                let changes = [
                    Event::Edit(number),
                    Event::Edit(number),
                    Event::Existence(number),
                    Event::Right(number),
                ];
                let faults = [
                    Event::PartnerRestart(signal),
                    Event::Restart(signal),
                    Event::PartnerConnectionCloses,
                    Event::ConnectionCloses,
                    Event::Refresh,
                ];
                random.choice([&changes[..], &faults].concat()).unwrap()
            });
            self.survive(subscriber, &events);
        }
    }

    fn change(&self, number: usize, event: Event) {
        let (provider, path) = ([&self.north, &self.south][number / 3], &self.paths[number]);
        let (ana, current) = (provider.user("ana"), provider.user("ana").get(path));
        // A right at a partner stays lost, since one that comes back can take half a minute to show.
        let may_return = number < 3;
        match (event, current.status(), current.body.contains(CY)) {
            (_, 404, _) => _ = provider.create(&format!("g{number}"), &[CY], ""),
            (Event::Existence(_), _, is_member) if is_member || may_return => _ = ana.delete(path).is(200),
            (Event::Right(_), _, true) => _ = ana.delete(&entry(path, CY)).is(200),
            (Event::Right(_), _, false) if may_return => provider.add_member(path, CY),
            _ => _ = provider.touch(path),
        }
    }
}
