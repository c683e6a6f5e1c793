//! A real Redis that runs the real rules, with a made-up clock and identity, and that can go back to an earlier state.

use redis::{Cmd, Connection, cmd};

use super::{
    broken::Flaw,
    plan::{PARTITION, Resource},
};
use penstock_proto::{
    Lease,
    keys::Partition,
    lua::{MODULES, Source},
};

const SERVER: &str = "local server = {}
function server.now() return server.time end
function server.identify() return server.run_id, false end
server.as_identified = server.identify
function server.note_served() return false end
function server.intact_for() return server.intact end
function server.publish(channel, message) server.published[#server.published + 1] = { channel, message } end
return server\n";

/// Goes around the entry point, and takes what is made up from the last arguments.
const AROUND: &str = "local server = use('server')
return function(keys, args)
  local intact, run_id, time = table.remove(args), table.remove(args), table.remove(args)
  server.run_id, server.time, server.intact = run_id ~= '' and run_id or nil, tonumber(time), tonumber(intact)
  server.published = {}
  local reply = run(keys, args)
  return { type(reply) == 'string' and reply, server.published }
end\n";

const DUMP: &str =
    "local dumps = {} for i, key in ipairs(KEYS) do dumps[i] = redis.call('DUMP', key) or '' end return dumps";

const RESTORE: &str = "redis.call('DEL', unpack(KEYS))
for i, dump in ipairs(ARGV) do if dump ~= '' then redis.call('RESTORE', KEYS[i], 0, dump) end end";

#[derive(Clone, Default)]
pub(super) struct Snapshot {
    /// Each key's value. With none, it is an empty Redis.
    values: Vec<Vec<u8>>,
    /// Whether it has a trace of the long lease.
    pub has_long_lease: bool,
}

/// What a call is told of the server. Times are in microseconds.
pub(super) struct Identity {
    pub time: u64,
    /// Empty where `INFO` is denied.
    pub run_id: String,
    pub intact_for: u64,
}

/// Channels and messages.
pub(super) type Published = Vec<(Vec<u8>, Vec<u8>)>;

pub(super) struct Redis {
    pub partition: Partition,
    connection: Connection,
    modules: Vec<(&'static str, String)>,
    function: String,
    keys: Vec<String>,
    _process: penstock_testkit::Redis,
}

impl Redis {
    pub fn start(flaw: Option<Flaw>) -> Self {
        // A hash that stays a list is scanned in one order. A table's order differs from one process to the next.
        let builder = penstock_testkit::Redis::builder().config("hash-max-listpack-value 4096");
        let process = builder.config("hash-max-listpack-entries 4096").start();
        let mut modules: Vec<_> = MODULES.iter().map(|(name, body)| (*name, (*body).to_owned())).collect();
        for (name, body) in &mut modules {
            for (_, right, wrong) in flaw.iter().flat_map(|flaw| flaw.edits()).filter(|edit| edit.0 == *name) {
                assert_eq!(body.matches(right).count(), 1, "{name}.lua must have this once: {right}");
                *body = body.replace(right, wrong);
            }
            match *name {
                "server" => *body = SERVER.to_owned(),
                "batch" => *body = format!("local run = (function()\n{body}end)()\n{AROUND}"),
                _ => {}
            }
        }
        let partition = PARTITION.clone();
        let hashes = Resource::all().map(|resource| format!("{}{}", partition.keys, resource.target().path));
        let keys = hashes.flat_map(|hash| [format!("{hash}:queue"), hash]).chain([partition.root.clone()]).collect();
        let connection = process.connection().unwrap();
        Self { partition, connection, modules, function: String::new(), keys, _process: process }
    }

    /// Empties it for a run, whose rules take this for the default lease.
    pub fn reset(&mut self, default_lease: Lease) {
        let source = Source::of(&self.modules, default_lease);
        if source.name != self.function {
            cmd("FUNCTION").arg("LOAD").arg("REPLACE").arg(source.library).exec(&mut self.connection).unwrap();
            self.function = source.name;
        }
        self.restore(&Snapshot::default());
    }

    /// A command that needs only its keys and arguments.
    pub fn command(&self) -> Cmd {
        let mut command = Cmd::with_capacity(16, 512);
        command.arg("FCALL").arg(&self.function);
        command
    }

    /// There is no reply if the rules refuse the server.
    pub fn call(&mut self, mut command: Cmd, server: &Identity) -> (Option<Vec<u8>>, Published) {
        command.arg(server.time).arg(&server.run_id).arg(server.intact_for).query(&mut self.connection).unwrap()
    }

    pub fn snapshot(&mut self, has_long_lease: bool) -> Snapshot {
        let values = cmd("EVAL").arg(DUMP).arg(self.keys.len()).arg(&self.keys).query(&mut self.connection).unwrap();
        Snapshot { values, has_long_lease }
    }

    pub fn restore(&mut self, snapshot: &Snapshot) {
        cmd("EVAL")
            .arg(RESTORE)
            .arg(self.keys.len())
            .arg(&self.keys)
            .arg(&snapshot.values)
            .exec(&mut self.connection)
            .unwrap();
    }

    pub fn leftovers(&mut self) -> Vec<String> {
        let keys: Vec<String> = cmd("KEYS").arg("*").query(&mut self.connection).unwrap();
        keys.into_iter().filter(|key| *key != self.partition.root).collect()
    }
}

#[test]
fn a_last_try_that_is_replayed_after_its_waiter_has_left_is_refused_though_there_is_room() {
    use penstock_proto::{Header, Op, Outcome, claim::Message, wire};
    use penstock_testkit::history::{Subject, plan::LockName};

    let mut redis = Redis::start(None);
    redis.reset(Lease::default());
    let (wish, lock) =
        (super::task::Wish::of(Subject::Permit(LockName::Mutex, 0), 1, 0), Resource::Lock(LockName::Mutex));
    let server = Identity { time: 1_800_000_000_000_000, run_id: "server".to_owned(), intact_for: 0 };
    let mut run = |op: Op| {
        let (mut command, ops) = (redis.command(), [(&**lock.target(), &op)]);
        wire::write_call(|arg| _ = command.arg(arg), &PARTITION, 0, &Header::default(), &ops);
        wire::read_reply(&redis.call(command, &server).0.unwrap(), 0, &ops).unwrap().outcomes.remove(0)
    };
    run(Op::Init);
    let id = penstock_proto::EntryId::Leased { client: 1, serial: 1 };
    let last_try = |stamp| Message::LastTry { stamp }.into_op(id.clone(), &wish.terms, &wish.ask);
    assert!(matches!(run(last_try(5)), Outcome::Refused(_)));
    assert!(matches!(run(last_try(0)), Outcome::Granted { .. }));
}
