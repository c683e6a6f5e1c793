//! The fast path stores and answers what the full rules do.
//!
//! Each random call runs twice on a real Redis, at the same made-up time and on copies of the same state: once as
//! it is, and once with the fast path shut.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use fastrand::Rng;
use redis::{Connection, cmd};

use penstock_proto::{
    Ask, Config, EntryId, Header, Key, Kind, Lease, LockSpec, MaxLocks, Mode, Name, Op, Target, Terms, Weight,
    keys::Partition,
    lua::{MODULES, Source},
    wire::{self, Reply},
};

const SERVER: &str = "return {
  now = function() return tonumber(redis.call('GET', 'now')) end,
  as_identified = function() return 'server' end,
  note_served = function() return false end,
  intact_for = function() return 3600000000 end,
  publish = function(channel, message)
    -- A sweep tells in the order of a scan, which is Redis's. So each notice counts by itself.
    local size = string.find(channel, ':to:') and 33 or #message
    for at = 1, #message, size do redis.call('SADD', 'published', channel .. string.sub(message, at, at + size - 1)) end
  end,
}\n";

/// Some of the leases are longer, and some shorter.
const DEFAULT_LEASE: Duration = Duration::from_secs(2);

const SHUT: &str = "return function() end\n";

/// Loads the rules with a made-up clock, and another fast path.
fn load(redis: &mut Connection, fast_path: impl Fn(&str) -> String) -> String {
    let body = |(name, body): &(&'static str, &str)| match *name {
        "server" => (*name, SERVER.to_owned()),
        "fast_path" => (*name, fast_path(body)),
        _ => (*name, (*body).to_owned()),
    };
    let source = Source::of(&MODULES.iter().map(body).collect::<Vec<_>>(), Lease::new(DEFAULT_LEASE).unwrap());
    cmd("FUNCTION").arg("LOAD").arg(source.library).exec(redis).unwrap();
    source.name
}

fn counted(body: &str) -> String {
    format!(
        "local path = (function()\n{body}end)()
         return function(history, request, at)
           local queued = redis.call('ZCARD', request.queue)
           local answer, next_at = path(history, request, at)
           local kind = #request.values - 2 > request.op_count and 'keyed' or 'plain'
           if queued > 0 then kind = request.outbox and 'handed over' or 'queued' end
           if answer then redis.call('HINCRBY', 'taken', kind, 1) end
           return answer, next_at
         end\n"
    )
}

fn lease(rng: &mut Rng) -> Lease {
    Lease::new(Duration::from_secs(rng.u64(1..4))).unwrap()
}

/// `version` is that of the lock's configuration. Where there is to be a `crowd`, that says whether the entry
/// holds, if it is there.
fn random_op(rng: &mut Rng, serial: u64, version: u64, crowd: Option<Option<bool>>) -> Op {
    let id = EntryId::Leased { client: serial % 3, serial };
    let terms = Arc::new(Terms {
        // An entry's key is fixed.
        key: ["a", "b", "b"].get(serial as usize).map(|key| Key::new(key).unwrap()),
        priority: i32::from(rng.u8(..10) == 0),
        max_locks: MaxLocks::new(rng.u32(1..if crowd.is_some() { 4 } else { 8 })).ok().filter(|_| rng.u8(..20) != 0),
        weight: Weight::new(1 + u32::from(rng.u8(..5) == 0)).unwrap(),
        ..Terms::new(Name::new("pod").unwrap(), lease(rng))
    });
    let ask = |rng: &mut Rng, may_queue| Ask { wants_place: rng.u8(..20) == 0, ..Ask::new(Mode::Permit, may_queue) };
    match crowd.filter(|_| rng.u8(..20) != 0) {
        Some(None) => return Op::Acquire { id, terms, ask: ask(rng, true), stamp: 0, token: 0 },
        Some(Some(true)) => return Op::GiveBack { id, terms, was_held: rng.bool() },
        Some(Some(false)) | None => {}
    }
    match rng.u8(..100) {
        0..20 => Op::Acquire { id, terms, ask: ask(rng, true), stamp: 0, token: 0 },
        20..45 => Op::Acquire { id, terms, ask: ask(rng, false), stamp: 0, token: 0 },
        45..90 => Op::GiveBack { id, terms, was_held: rng.bool() },
        90..96 => Op::Renew { id, weight: 1, place: false, replicas: 0 },
        96..98 => Op::Inspect { cursor: 0 },
        _ => {
            let max_locks = MaxLocks::new(rng.u32(1..8)).unwrap();
            let (suspend, min_replicas) = (rng.u8(..6) == 0, u8::from(rng.u8(..4) == 0));
            let (lease_seconds, per_key) = (lease(rng), rng.bool());
            let mut spec = LockSpec::default();
            (spec.max_locks, spec.lease_seconds, spec.per_key) = (max_locks, lease_seconds, per_key);
            (spec.suspend, spec.min_replicas) = (suspend, min_replicas);
            let config = Arc::new(Config { spec: Some(spec.into()), ..Config::default() });
            Op::Configure { expect: version, config: rng.bool().then_some(config) }
        }
    }
}

/// The root, what was published, and each lock's hash and queue.
type Stored = (Vec<u8>, Vec<Vec<u8>>, Vec<(BTreeMap<Vec<u8>, Vec<u8>>, Vec<Vec<u8>>)>);

fn stored(redis: &mut Connection, root: &str, hashes: &[String]) -> Stored {
    let mut reads = redis::pipe();
    reads.get(root).smembers("published").del("published").ignore();
    let (root, mut published): (_, Vec<_>) = reads.query(redis).unwrap();
    published.sort();
    let lock = |hash| redis::pipe().hgetall(hash).zrange(format!("{hash}:queue"), 0, -1).query(redis).unwrap();
    (root, published, hashes.iter().map(lock).collect())
}

/// What a client acts on. The order of a page is Redis's.
fn answers(reply: &Reply) -> String {
    let outcomes = reply.outcomes.iter().filter(|outcome| !matches!(outcome, penstock_proto::Outcome::Page(_)));
    let views = reply.views.iter().map(|(count, view)| {
        (
            count,
            view.epoch,
            view.since_loss,
            view.longest_lease,
            &view.config,
            view.has_waiters().then(|| format!("{view:?}")),
        )
    });
    format!("{:?} {:?} {:?}", reply.header, outcomes.collect::<Vec<_>>(), views.collect::<Vec<_>>())
}

#[test]
fn the_fast_path_does_what_the_full_rules_do() {
    let server = penstock_testkit::Redis::builder().without_init().start();
    let [mut fast, mut full] = [0, 1].map(|database| {
        let mut connection = redis::Client::open(server.url()).unwrap().get_connection().unwrap();
        cmd("SELECT").arg(database).exec(&mut connection).unwrap();
        connection
    });
    let functions = [load(&mut fast, counted), load(&mut full, |_| SHUT.to_owned())];
    let partition = Partition::new(0, 1, 0);
    let targets = [(1, "lock:a/b"), (2, "lock:a/c")].map(|(number, path)| Target::new(number, Kind::Lock, path.into()));
    let hashes = targets.each_ref().map(|target| format!("{}{}", partition.keys, target.path));

    let mut rng = Rng::with_seed(std::env::var("PENSTOCK_SEED").map_or(1, |seed| seed.parse().unwrap()));
    let mut now = 1_700_000_000_000_000_u64;
    for step in 0..16_000 {
        match rng.u16(..400) {
            0 => now -= rng.u64(..3_000_000),
            1..10 => now += rng.u64(..3_000_000),
            _ => now += rng.u64(..3) * rng.u64(..20_000),
        }
        let (mut ops, has_crowd) = (Vec::new(), step % 4000 >= 2000);
        for (target, hash) in targets.iter().zip(&hashes).take(rng.usize(1..=2)) {
            if rng.u16(..300) == 0 {
                let lost = if rng.bool() { hash.clone() } else { format!("{hash}:queue") };
                for redis in [&mut fast, &mut full] {
                    cmd("DEL").arg(&lost).exec(redis).unwrap();
                }
            }
            let config: Vec<u8> = cmd("HGET").arg(hash).arg(".c").query(&mut fast).unwrap();
            let version = config.first_chunk().copied().map_or(0, u64::from_be_bytes);
            let mut serials: Vec<u64> = if has_crowd { (3..15).collect() } else { (0..7).collect() };
            rng.shuffle(&mut serials);
            let entries: BTreeMap<Vec<u8>, Vec<u8>> = cmd("HGETALL").arg(hash).query(&mut fast).unwrap();
            let holds = |serial: u64| {
                let entry = entries.iter().find(|(id, _)| id.ends_with(&serial.to_be_bytes()));
                entry.map(|(_, value)| value[8..16] != [0; 8])
            };
            // A waiter mostly just waits.
            serials.retain(|serial| !has_crowd || holds(*serial) != Some(false) || rng.u8(..30) == 0);
            serials.truncate([1, 1, 1, 2, 2, 3, 3, 6][rng.usize(..8)]);
            serials.extend(serials.first().copied().filter(|_| rng.u8(..30) == 0));
            for serial in serials {
                ops.push((&**target, random_op(&mut rng, serial, version, has_crowd.then(|| holds(serial)))));
            }
        }
        let ops: Vec<_> = ops.iter().map(|(target, op)| (*target, op)).collect();
        let seen_epoch = if rng.u16(..1000) == 0 { now + 10_000_000 } else { 0 };
        let header = Header { epoch: seen_epoch, ..Header::default() };

        let [fast, full] = [(&mut fast, &functions[0]), (&mut full, &functions[1])].map(|(redis, function)| {
            let mut call = cmd("FCALL");
            call.arg(function);
            wire::write_call(|arg| _ = call.arg(arg), &partition, step, &header, &ops);
            let (reply,): (Vec<u8>,) = redis::pipe().set("now", now).ignore().add_command(call).query(redis).unwrap();
            (answers(&wire::read_reply(&reply, step, &ops).unwrap()), stored(redis, &partition.root, &hashes))
        });
        assert_eq!(fast, full, "at step {step}: {ops:?}");
    }

    let taken: BTreeMap<String, u32> = cmd("HGETALL").arg("taken").query(&mut fast).unwrap();
    for kind in ["plain", "keyed", "queued", "handed over"] {
        assert!(taken.get(kind).is_some_and(|times| *times >= 200), "too few calls took the fast path: {taken:?}");
    }
}
