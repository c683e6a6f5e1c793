//! Runs the blocks of docs/guides/recipes.md, and checks that each recipe does what the page says.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    process::Command,
    thread,
};

use penstock_testkit::{eventually, repo_root};
use serde_json::Value;

use crate::harness::{Launch, Site, fenced, most_at_once, until_go};

/// The fenced blocks under `heading`. There must be exactly as many as the test runs.
fn blocks<const N: usize>(heading: &str) -> [String; N] {
    let page = fs::read_to_string(repo_root().join("docs/guides/recipes.md")).unwrap();
    let section = page.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    fenced(section).try_into().unwrap()
}

fn shell(site: &Site, block: &str) -> Command {
    let mut command = site.program("sh");
    command.args(["-euc", block]);
    command
}

/// Stands in for the user's program: it logs its start and end, and waits for `NAME.go` between.
fn program(site: &Site, name: &str) {
    let script = format!("#!/bin/sh\necho +{name} >> log$1; {}; echo -{name} >> log$1\n", until_go(name));
    site.write_program(name, &script);
}

#[test]
fn one_migration_at_a_time() {
    let [queue, skip] = blocks("One migration at a time");
    let site = Site::with_redis();
    program(&site, "migrate");
    let replicas = [(); 3].map(|()| shell(&site, &queue).start());
    site.until("migrations", "waiting", 2);
    shell(&site, &skip).run().ok();
    site.go("migrate");
    replicas.into_iter().for_each(|replica| drop(replica.finish().ok()));
    assert_eq!(site.read("log"), "+migrate\n-migrate\n".repeat(3));

    site.redis().restart_with_data();
    shell(&site, &skip).run().exits(1).says(&["held back"]);
}

#[test]
fn n_connections_per_tenant() {
    let [declare, report] = blocks("N connections per tenant");
    let site = Site::with_redis();
    program(&site, "report");
    shell(&site, &declare).run().ok();
    let reports = ["a", "a", "a", "a", "b", "b"].map(|tenant| shell(&site, &report).env("TENANT", tenant).start());
    site.until("connections", "waiting", 2);
    let most = || ["loga", "logb"].map(|log| most_at_once(&site.read(log)));
    eventually("both tenants run two reports", || most() == [2, 2]);
    site.go("report");
    reports.into_iter().for_each(|report| drop(report.finish().ok()));
    assert_eq!(most(), [2, 2]);
}

#[test]
fn tenants_sharing_one_database() {
    let [declare, report] = blocks("Tenants sharing one database");
    let site = Site::with_redis();
    site.write_program("report", &format!("#!/bin/sh\necho + >> log; {}; echo - >> log\n", until_go("$JOB")));
    shell(&site, &declare).run().ok();
    let start = |job: &str| shell(&site, &report).env("TENANT", &job[..1]).env("JOB", job).start();
    let (running, waiting) = (["a1", "a2", "a3", "b1"], ["a4", "b2", "c1"]);
    let mut jobs = Vec::new();
    for job in running {
        jobs.push(start(job));
        site.started(job);
    }
    for (ahead, job) in waiting.into_iter().enumerate() {
        jobs.push(start(job));
        site.until("database", "waiting", ahead + 1);
    }

    site.go("a1");
    site.started("c1");
    assert!(!site.has("a4.pid") && !site.has("b2.pid"), "the tenant that holds least goes first");
    running.into_iter().chain(waiting).for_each(|job| site.go(job));
    jobs.into_iter().for_each(|job| drop(job.finish().ok()));
    assert_eq!(most_at_once(&site.read("log")), 4);
}

#[test]
fn an_llm_api_with_requests_and_tokens() {
    let [declare, install, ask] = blocks("An LLM API with requests and tokens");
    let site = Site::with_redis();
    shell(&site, &declare).run().ok();
    shell(&site, &install).run().ok();
    site.write("request.json", "{}");
    let api = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", api.local_addr().unwrap());
    let answered = |head: &'static str, body: &'static str| {
        let api = api.try_clone().unwrap();
        thread::spawn(move || {
            let (mut stream, _) = api.accept().unwrap();
            BufReader::new(&stream).read_until(b'}', &mut Vec::new()).unwrap();
            write!(stream, "HTTP/1.1 {head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
        });
        shell(&site, &ask).env("LLM_URL", &url).env("no_proxy", "127.0.0.1").run()
    };

    answered("200 OK", r#"{"usage": {"total_tokens": 350}}"#).ok();
    answered("429 Too Many Requests\r\nRetry-After: 900", "").exits(75);
    let pause = site.status_of("llm")["backOffMs"].as_u64().unwrap();
    assert!((600_000..=900_000).contains(&pause), "{pause}");

    site.penstock("back-off llm --clear").run().ok();
    answered("200 OK", r#"{"usage": {"total_tokens": 900000}}"#).ok();
    let _next = shell(&site, &ask).env("LLM_URL", &url).start();
    site.until("llm", "waitingFor", "rate tokens");
}

#[test]
fn drain_before_a_deploy() {
    let [declare, job, deploy] = blocks("Drain before a deploy");
    let site = Site::with_redis();
    shell(&site, &declare).run().ok();
    program(&site, "job");
    program(&site, "deploy");
    site.go("deploy");
    let early = shell(&site, &job).start();
    site.started("job");
    let deploy = shell(&site, &deploy).start();
    site.until("jobs", "gateClosed", true);
    let late = shell(&site, &job).start();
    site.until("jobs", "waiting", 1);
    site.go("job");
    [early, deploy, late].into_iter().for_each(|each| drop(each.finish().ok()));
    assert_eq!(site.read("log"), "+job\n-job\n+deploy\n-deploy\n+job\n-job\n");
}

#[test]
fn a_cronjob_under_a_lock() {
    let [yaml] = blocks("A CronJob under a Lock");
    let site = Site::with_redis();
    program(&site, "backup");
    site.apply(&yaml);
    site.redis().run(&["CONFIG", "SET", "requirepass", "secret"]);

    let documents: Vec<Value> = serde_saphyr::from_multiple(&yaml).unwrap();
    let container = &documents[1]["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"][0];
    let pod = || {
        let mut words = container["command"].as_array().unwrap().iter().map(|word| word.as_str().unwrap());
        let mut command = site.program(words.next().unwrap());
        command.args(words);
        for variable in container["env"].as_array().unwrap() {
            let value = variable["value"].as_str().unwrap_or("secret");
            let value = value.replace("redis://penstock-redis.penstock.svc:6379", &site.redis().url());
            assert!(!value.contains(".svc"), "the address must be the test's own Redis");
            command.env(variable["name"].as_str().unwrap(), value);
        }
        command.start()
    };
    let pods = [pod(), pod()];
    eventually("one pod waits", || {
        let status = site.penstock("status -n shop -o json").env("PENSTOCK_REDIS_PASSWORD", "secret").run();
        status.ok().json()["locks"][0]["waiting"] == 1
    });
    site.go("backup");
    pods.into_iter().for_each(|pod| drop(pod.finish().ok()));
    assert_eq!(site.read("log"), "+backup\n-backup\n".repeat(2));
}

#[test]
fn use_a_fencing_token() {
    let [install, publish] = blocks("Use a fencing token");
    let site = Site::with_redis();
    shell(&site, &install).run().ok();
    let mut tokens = Vec::new();
    for draft in ["first", "second"] {
        site.write("draft.csv", draft);
        shell(&site, &publish).run().ok();
        assert_eq!(site.read("report.csv"), draft);
        tokens.push(site.read("report.token").trim().to_owned());
    }
    site.write("late.csv", "late");
    let late = shell(&site, "./publish late.csv").env("PENSTOCK_TOKEN", &tokens[0]).run();
    late.exits(1).says(&["a later holder"]);
    assert_eq!(site.read("report.csv"), "second");
}
