//! `memory://` in place of a Redis.

use penstock_testkit::{Signal, eventually, free_port};

use crate::harness::{Launch, Site, lock_yaml};

#[test]
fn exec_run_doctor_and_init_work_within_their_process() {
    let site = Site::alone();
    let exec = |flags| site.exec(flags, "echo $PENSTOCK_TOKEN").env("PENSTOCK_REDIS_URL", "memory://").run();
    let ran = exec("--lock database --max-locks 1").ok().says(&["within this process only"]);
    assert!(ran.stdout.trim().parse::<u64>().unwrap() > 0);
    exec("--lock database").exits(2).says(&["--max-locks"]);
    assert_eq!(site.run("hold --redis memory://").run().ok().prints(&["token"]).stderr, "");
    site.penstock("doctor --redis memory://").run().ok().prints(&["within this process only"]);
    site.penstock("init --redis memory://").run().ok().prints(&["nothing to do"]);
}

#[test]
fn commands_that_would_leave_nothing_behind_or_see_nothing_refuse_it() {
    let site = Site::alone();
    site.write("lock.yaml", lock_yaml("database", "maxLocks: 1"));
    for command in [
        "apply -f lock.yaml",
        "delete lock database",
        "status",
        "ui --listen 127.0.0.1:0",
        "wait jobs --allow-undeclared",
        "revoke database --token 1",
        "back-off database 1s",
        "settle tokens=1 --lock database --token 1",
        "events",
    ] {
        let ran = site.penstock(&format!("{command} --redis memory://")).run().exits(2);
        assert_eq!(ran.says(&["memory:// ends with this one", "redis://HOST"]).stdout, "");
    }
}

#[test]
fn serve_keeps_its_limits_in_memory_only_when_asked_to() {
    let site = Site::alone();
    let address = format!("127.0.0.1:{}", free_port());
    site.penstock(&format!("serve --listen {address}")).run().exits(2).says(&["--redis", "memory://"]);

    let mut server = site.penstock(&format!("serve --listen {address} --redis memory://")).start();
    eventually("it serves", || server.stderr().contains(&address));
    server.signal(Signal::SIGTERM);
    server.finish().ok();
}
