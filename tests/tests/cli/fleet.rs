//! The limit as a whole: in the demo, and among several processes on one Redis.

use std::{fs, process::Command};

use penstock_testkit::{Signal, binary, eventually, repo_root};
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::harness::{Launch, Running, Site, json_lines, lock_yaml};

/// The most results of `hold` whose stretches overlap, by the guests' own clocks.
fn most_at_once<'a>(results: impl IntoIterator<Item = &'a Value>) -> i32 {
    let edges = |result: &Value| {
        [("started_ms", 1), ("ended_ms", -1)].map(|(field, step)| (result["ok"][field].as_u64().unwrap(), step))
    };
    let mut edges: Vec<_> = results.into_iter().flat_map(edges).collect();
    edges.sort_unstable();
    let running = edges.into_iter().scan(0, |running, (_, step)| {
        *running += step;
        Some(*running)
    });
    running.max().unwrap_or(0)
}

fn worker(site: &Site, name: &str, arguments: &str) -> Command {
    let mut command = site.run(&format!("{arguments} --parallel 20"));
    command.env("PENSTOCK_INSTANCE", name);
    command
}

fn results(workers: &[Running]) -> Vec<Value> {
    workers.iter().flat_map(|worker| json_lines(&worker.stdout())).collect()
}

fn now_ms() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64
}

#[test]
fn the_demo_hashes_real_files_and_draws_a_timeline_within_the_limit() {
    let site = Site::alone();
    let mut demo = site.program(repo_root().join("scripts/demo.sh"));
    let ran = demo.arg(binary("penstock")).env("PENSTOCK_REDIS_URL", "redis://127.0.0.1:1").run().ok();
    let lock_file = hex::encode(Sha256::digest(fs::read(repo_root().join("Cargo.lock")).unwrap()));
    assert_eq!((ran.lines().len(), &ran.lines()[0]["ok"]["sha256"]), (12, &lock_file.into()));

    let timeline = ran.says(&["digest under lock disk: 12 calls, at most ", "Cargo.lock"]).stderr;
    let rows: Vec<Vec<char>> = (timeline.lines().skip_while(|line| !line.contains("waited")).skip(1))
        .take_while(|line| !line.is_empty())
        .map(|line| line.chars().collect())
        .collect();
    let holders = |column| rows.iter().filter(|row| row.get(column) == Some(&'█')).count();
    assert_eq!(rows.len(), 12, "{timeline}");
    assert!((1..=3).contains(&(0..80).map(holders).max().unwrap()), "{timeline}");
    assert!(rows.iter().all(|row| row.len() <= 80), "{timeline}");
}

#[test]
fn a_file_of_locks_sets_the_limit_with_no_server() {
    let site = Site::alone();
    site.write("inputs.jsonl", "{\"ms\": 50}\n".repeat(8));
    site.write("locks.yaml", lock_yaml("database", "maxLocks: 1"));
    let ran = worker(&site, "local", "hold --inputs inputs.jsonl -f locks.yaml --timeline").run().ok();
    let ran = ran.says(&["8 calls, at most 1 at once", "░░░███"]);
    assert_eq!(most_at_once(&ran.lines()), 1);

    site.write("locks.yaml", lock_yaml("database\n  namespace: shop", "maxLocks: 1"));
    site.run("hold -f locks.yaml").run().ok().says(&["does not limit this process", "--namespace shop"]);
}

#[test]
fn three_processes_share_one_limit_that_apply_changes_while_they_run() {
    let site = Site::with_redis();
    site.write("inputs.jsonl", "{\"ms\": 150}\n".repeat(10_000));
    let activities = [("one", "hold"), ("two", "hold"), ("three", "manual")];
    let mut workers =
        activities.map(|(name, activity)| worker(&site, name, &format!("{activity} --inputs inputs.jsonl")).start());
    site.until("database", "waiting", 57);
    eventually("status shows the holders and the tracked work", || {
        let status = site.status();
        let holders = status["locks"][0]["holders"].as_array().unwrap();
        holders.len() == 3
            && holders.iter().any(|holder| holder["instance"] == "three")
            && status["trackers"][0]["count"].as_u64() > Some(0)
    });
    eventually("each has results", || workers.iter().all(|worker| !worker.stdout().is_empty()));

    let started = |result: &Value| result["ok"]["started_ms"].as_u64().unwrap();
    let between = |results: &[Value], from, to| {
        most_at_once(results.iter().filter(|result| (from..to).contains(&started(result))))
    };
    let grown_at = now_ms();
    site.apply(&lock_yaml("database", "maxLocks: 8"));
    eventually("eight run at once", || most_at_once(&results(&workers)) >= 8);

    site.apply(&lock_yaml("database", "maxLocks: 2"));
    site.until("database", "held", 2);
    let shrunk_at = now_ms();
    eventually("work goes on", || results(&workers).iter().filter(|result| started(result) > shrunk_at).count() > 10);

    workers.iter_mut().for_each(|worker| worker.signal(Signal::SIGINT));
    let mut all: Vec<_> = workers.into_iter().flat_map(|worker| worker.finish().exits(130).lines()).collect();
    all.retain(|result| result["error"]["kind"] != "cancelled");
    let most = [between(&all, 0, grown_at), most_at_once(&all), between(&all, shrunk_at, u64::MAX)];
    assert_eq!(most, [3, 8, 2]);
}

/// A holder is killed and there is no other traffic: the waiters are granted when its lease ends.
#[test]
fn killing_a_process_frees_its_permits_within_a_lease() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("database", "{maxLocks: 3, leaseSeconds: 3}"));
    site.write("long.jsonl", "{\"ms\": 600000}\n".repeat(20));
    site.write("short.jsonl", "{\"ms\": 10}\n".repeat(20));
    let mut doomed = worker(&site, "doomed", "hold --inputs long.jsonl").start();
    site.until("database", "waiting", 17);
    let survivors = ["one", "two"].map(|name| worker(&site, name, "hold --inputs short.jsonl").start());
    site.until("database", "waiting", 57);

    let killed_at = now_ms();
    doomed.signal(Signal::SIGKILL);
    let results: Vec<_> = survivors.into_iter().flat_map(|survivor| survivor.finish().ok().lines()).collect();
    // A token is the time of its grant in microseconds, so a slow guest does not blur this.
    let first_grant = results.iter().map(|result| result["ok"]["token"].as_u64().unwrap() / 1000).min().unwrap();
    assert!(
        (killed_at..killed_at + 3000 + 2000).contains(&first_grant),
        "granted at {first_grant}, killed at {killed_at}"
    );
    assert_eq!(results.len(), 40);
    assert!(most_at_once(&results) <= 3);
}
