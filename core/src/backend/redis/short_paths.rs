//! The script's short paths store, publish and answer what its full rules do, byte for byte.
//!
//! Each random call runs twice on a real Redis, at the same made-up time and on copies of the same state: once as
//! it is, and once with the short paths shut.

use std::collections::BTreeMap;

use fastrand::Rng;
use redis::{Connection, cmd};

use super::script::SOURCE;

const ROOT: &str = "root";
const HASHES: [&str; 2] = ["p:v1:lock:a/b", "p:v1:tracker:a/b"];
const TOTALS_LENGTH: usize = 53;

/// Where a reply's first outcome begins.
const REPLY_HEADER: usize = 32;

fn altered(source: &str, from: &str, to: &str) -> String {
    assert!(source.contains(from), "the script no longer has {from}");
    source.replace(from, to)
}

fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

struct Call {
    is_tracker: bool,
    only_unkeyed_claims: bool,
    ops: Vec<Vec<u8>>,
}

impl Call {
    /// `version` is that of the resource's configuration.
    fn add_op(&mut self, rng: &mut Rng, serial: u64, version: u64) {
        // An entry's key is fixed, and so is whether it is a drain.
        let keyed = serial == 0;
        let id = [format!("{:016x}", serial % 3).as_bytes(), &serial.to_be_bytes()].concat();
        let lease = rng.u32(1..4) * 1000;
        let (id, code, body) = match rng.u8(..100) {
            0..45 => {
                let (mode, weight, key) = match (self.is_tracker, keyed) {
                    (true, true) => (3, 1, "drains"),
                    (true, false) => (rng.u8(1..3), 1, ""),
                    (false, _) => (0, 1 + u32::from(rng.u8(..5) == 0), if keyed { "k" } else { "" }),
                };
                let numbers = [weight, rng.u32(1..4), lease, rng.u32(..2)].map(u32::to_be_bytes).concat();
                let terms = [&[mode][..], &numbers, &sized(key.as_bytes()), &sized(b"pod"), &sized(b"")].concat();
                (id, [0, 8, 8, 24][rng.usize(..4)], terms)
            }
            45..88 => (id, 2, Vec::new()),
            88..95 => (id, 1, rng.u64(1..4).to_be_bytes().into()),
            95..97 if self.ops.is_empty() => (Vec::new(), 5, vec![0; 8]),
            _ => {
                let kind = [1 + u8::from(self.is_tracker), 0];
                let [suspend, extra] = [(); 2].map(|()| u8::from(rng.u8(..6) == 0));
                let declared = [&kind[..], &rng.u32(1..4).to_be_bytes(), &lease.to_be_bytes(), &[suspend, extra, 0]];
                let blocked_by_hand = [&[0, 1][..], &[0; 11]];
                let config = match rng.u8(..3) {
                    0 => declared.concat(),
                    1 if self.is_tracker => blocked_by_hand.concat(),
                    _ => Vec::new(),
                };
                (Vec::new(), 6, [&version.to_be_bytes(), &config[..]].concat())
            }
        };
        self.only_unkeyed_claims &= matches!(code, 0 | 2 | 8 | 24) && (self.is_tracker || !keyed);
        self.ops.push([sized(&id), vec![code], sized(&body)].concat());
    }

    /// A client that has seen `seen_epoch` starts a new one if that is not the stored one.
    fn input(&self, seen_epoch: u64) -> Vec<u8> {
        let kind = u8::from(self.is_tracker) | u8::from(self.only_unkeyed_claims) << 1;
        let header = [&[0; 8][..], &seen_epoch.to_be_bytes(), &[0; 18]].concat();
        [header, vec![kind], (self.ops.len() as u16).to_be_bytes().into(), self.ops.concat()].concat()
    }
}

#[derive(Debug, PartialEq)]
struct Effects {
    root: Vec<u8>,
    fields: BTreeMap<Vec<u8>, Vec<u8>>,
    queue: Vec<Vec<u8>>,
    published: Vec<Vec<u8>>,
}

fn run(redis: &mut Connection, script: &redis::Script, hash: &str, input: &[u8], now: u64) -> (Vec<u8>, Effects) {
    let queue = format!("{hash}:queue");
    let reply = script.key(ROOT).key(hash).key(&queue).arg("p:").arg(input).arg(now).invoke(redis).unwrap();
    let mut reads = redis::pipe();
    reads.get(ROOT).hgetall(hash).zrange(&queue, 0, -1).lrange("published", 0, -1).del("published").ignore();
    let (root, mut fields, queue, published): (_, BTreeMap<_, Vec<u8>>, _, _) = reads.query(redis).unwrap();
    fields.entry(b".m".to_vec()).and_modify(|totals| totals.truncate(TOTALS_LENGTH));
    (reply, Effects { root, fields, queue, published })
}

#[test]
fn the_short_paths_do_what_the_full_rules_do() {
    let server = penstock_testkit::Redis::start();
    let [mut redis, mut copy] = [0, 1].map(|database| {
        let mut connection = redis::Client::open(server.url()).unwrap().get_connection().unwrap();
        cmd("SELECT").arg(database).exec(&mut connection).unwrap();
        connection
    });
    let source = altered(&SOURCE, "call('TIME')", "{ 0, ARGV[3] }");
    let source = altered(&source, "redis.pcall('SPUBLISH',", "call('RPUSH', 'published',");
    let count = "if done then call('HINCRBY', 'taken', kind .. (waiting > 0 and ' queued' or ''), 1) else";
    let short = redis::Script::new(&altered(&source, "if not done then\n", &format!("{count}\n")));
    let full =
        redis::Script::new(&altered(&source, "if keyed_waiting + watched", "if false and keyed_waiting + watched"));

    let mut rng = Rng::with_seed(std::env::var("PENSTOCK_SEED").map_or(1, |seed| seed.parse().unwrap()));
    let mut now = 1_700_000_000_000_000;
    for step in 0..12_000 {
        now += if rng.u8(..40) == 0 { rng.u64(..3_000_000) } else { rng.u64(..3) * rng.u64(..20_000) };
        let mut call = Call { is_tracker: rng.u8(..3) == 0, only_unkeyed_claims: true, ops: Vec::new() };
        let hash = HASHES[usize::from(call.is_tracker)];
        let config: Vec<u8> = cmd("HGET").arg(hash).arg(".c").query(&mut redis).unwrap();
        let first = rng.u64(..7);
        for _ in 0..[1, 1, 1, 3][rng.usize(..4)] {
            // A call that takes one entry twice or gives it back twice is never sent, so their serials differ.
            let serial = (first + 2 * call.ops.len() as u64 + rng.u64(..2)) % 7;
            call.add_op(&mut rng, serial, config.first_chunk().copied().map_or(0, u64::from_be_bytes));
        }
        let input = call.input(if rng.u16(..300) == 0 { now + 1 } else { 0 });

        cmd("FLUSHDB").exec(&mut copy).unwrap();
        for key in [ROOT, hash, &format!("{hash}:queue")] {
            cmd("COPY").arg(key).arg(key).arg("DB").arg(1).exec(&mut redis).unwrap();
        }
        let (reply, effects) = run(&mut redis, &short, hash, &input, now);
        let (full_reply, full_effects) = run(&mut copy, &full, hash, &input, now);
        assert_eq!(effects, full_effects, "at step {step}");
        // Where a lock had room, the short path answers in a form of its own.
        let compared = if reply[REPLY_HEADER] == super::wire::ALL_DONE { REPLY_HEADER } else { full_reply.len() };
        assert_eq!(reply.get(..compared), full_reply.get(..compared), "at step {step}");
    }

    let taken: BTreeMap<String, u32> = cmd("HGETALL").arg("taken").query(&mut redis).unwrap();
    for path in ["2", "2 queued", "3"] {
        assert!(taken.get(path).is_some_and(|times| *times >= 50), "too few calls took each path: {taken:?}");
    }
}
