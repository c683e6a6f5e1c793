//! The course of one run: faults for a while, then calm in which everyone must be served, then clearing up.

use std::collections::BTreeMap;

use fastrand::Rng;
use penstock_testkit::history::{Event as Fact, History, Subject, nanos, plan::LockName};

use super::{
    broken::Flaw,
    client::Client,
    faults::{Kind, Mix},
    plan::{MS, Resource, SECOND, declaration},
    server::Redis,
    task::Job,
    world::{Happening, World},
};
use penstock_proto::{Lease, Op};

const CLIENTS: usize = 3;
const FAULTS_END: u64 = 12 * SECOND;
/// By when everyone must have been served.
const END: u64 = FAULTS_END + 60 * SECOND;

pub(super) struct Run {
    pub history: History,
    pub faults: BTreeMap<Kind, u64>,
}

impl<'a> World<'a> {
    pub fn run(redis: &'a mut Redis, seed: u64, flaw: Option<Flaw>) -> Run {
        let mut rng = Rng::with_seed(seed);
        let mut mix = Mix::draw(&mut rng, flaw.map(Flaw::shown_by));
        let mut themes = Job::themes();
        rng.shuffle(&mut themes);
        let mut jobs = themes[..3].concat();
        if let Some(flaw) = flaw {
            (jobs, mix.is_leisurely) = (flaw.shown_in(), true);
        }
        let default_lease = mix.default_lease();
        redis.reset(Lease::new(default_lease).unwrap());
        let (server, agenda, clients, alarms, history) = Default::default();
        let mut world = Self {
            redis,
            server,
            rng,
            flaw,
            mix,
            jobs,
            now: 0,
            agenda,
            made: 0,
            clients,
            alarms,
            history,
            longest_lease: nanos(default_lease),
        };
        world.call_directly(Resource::Lock(LockName::Mutex), Op::Init);
        for lock in LockName::PACED.into_iter().chain(world.mix.relies_on_declarations.then_some(LockName::Mutex)) {
            world.call_directly(
                Resource::Lock(lock),
                Op::Configure { expect: 0, config: Some(declaration(lock, |_| {})) },
            );
        }
        for _ in 0..CLIENTS {
            world.start_client();
        }
        world.plan(100 * MS, Happening::Fault);
        world.plan(FAULTS_END, Happening::Finish);
        while let Some(((at, order), happening)) = world.agenda.pop_first().filter(|((at, _), _)| *at < END) {
            world.now = at;
            world.happen(order, happening);
            if world.mix.has_stopped && world.clients.values().all(Client::is_done) {
                break;
            }
        }
        world.clear_up();
        Run { history: world.history, faults: world.mix.counts }
    }

    fn happen(&mut self, order: u64, happening: Happening) {
        let process = match &happening {
            Happening::Wake(process) | Happening::Connect((process, _)) | Happening::HangUp((process, _)) => {
                Some(process)
            }
            Happening::Reply { link: (process, _), .. } | Happening::Push { link: (process, _), .. } => Some(process),
            Happening::Arrive { .. } | Happening::Fault | Happening::RollBack(..) | Happening::Finish => None,
        };
        if let Some(client) =
            process.and_then(|process| self.clients.get(process)).filter(|client| client.paused_until > self.now)
        {
            self.agenda.insert((client.paused_until, order), happening);
            return;
        }
        match happening {
            Happening::Wake(process) if self.alarms.get(&process).is_some_and(|alarm| *alarm <= self.now) => {
                self.alarms.remove(&process);
                self.with_client(process, 0, Client::wake);
            }
            Happening::Connect(link) if self.is_open(link) => self.connect(link),
            Happening::HangUp(link) if self.is_open(link) => self.hang_up(link),
            Happening::Arrive { link, server, command, nonce, ops } if server == self.server.number => {
                self.arrive(link, command, nonce, &ops)
            }
            Happening::Arrive { link, .. } => self.plan(0, Happening::HangUp(link)),
            Happening::Reply { link, era, bytes } if self.is_open(link) => self.take_reply(link, era, &bytes),
            Happening::Push { link, era, channel, message } if self.is_open(link) => {
                self.take_push(link.0, era, &channel, &message)
            }
            Happening::Fault if !self.mix.has_stopped => self.strike(),
            Happening::RollBack(kind, snapshot) => self.roll_back(kind, Some(&snapshot)),
            Happening::Finish => self.finish(),
            Happening::Wake(_)
            | Happening::Connect(_)
            | Happening::HangUp(_)
            | Happening::Reply { .. }
            | Happening::Push { .. }
            | Happening::Fault => {}
        }
    }

    fn finish(&mut self) {
        (self.mix.has_stopped, self.server.ambush, self.server.denies_info_until) = (true, None, 0);
        let subject = |resource| match resource {
            Resource::Lock(lock) => {
                Subject::Permit(lock, if lock == LockName::Totalled { LockName::FLOOD } else { lock.keys() })
            }
            Resource::Tracker(tracker) => Subject::Drain(tracker),
        };
        for process in self.clients.keys().copied().collect::<Vec<_>>() {
            self.record(Fact::Survived(process));
            self.with_client(process, 0, |client, context| {
                client.finish(Resource::all().map(subject).collect(), context)
            });
        }
    }

    /// Once every lease has run out and every declaration is gone, a look must leave nothing.
    fn clear_up(&mut self) {
        for undeclare in [true, false] {
            for resource in Resource::all() {
                let view = self.call_directly(resource, Op::Read { watch: false });
                if let Some(config) = view.config.filter(|_| undeclare) {
                    self.call_directly(resource, Op::Configure { expect: config.version, config: None });
                }
            }
            self.now += 10 * SECOND;
        }
        for key in self.redis.leftovers() {
            self.record(Fact::Leftover(key));
        }
    }
}
