//! Follows the README from `redis-server` on, as it is written.

use std::fs;

use penstock_testkit::{free_port, repo_root, tool};

use crate::harness::{Launch, Site, fenced};

#[test]
fn the_first_try_takes_three_commands_and_the_walk_through_queues() {
    let blocks = fenced(&fs::read_to_string(repo_root().join("README.md")).unwrap());
    let at = blocks.iter().position(|block| block.starts_with("redis-server")).unwrap();
    let (first_try, walk_through) = (&blocks[at], &blocks[at + 1]);
    assert_eq!(first_try.lines().count(), 3);

    // Only the port differs, and the page is left out, since it runs until it is stopped.
    let port = free_port();
    let server = format!("{} --port {port} --pidfile redis.pid", tool("redis-server").display());
    let steps = format!("{first_try}\n{walk_through}").replacen("redis-server", &server, 1);
    let steps = steps.replace("redis://127.0.0.1", &format!("redis://127.0.0.1:{port}")).replace("penstock ui", ":");
    let script = format!(
        "trap 'kill $(jobs -p) $(cat redis.pid)' EXIT\n{steps}\n\
         until penstock status | grep -q 'database  *2/2  *1 '; do sleep 0.1; done"
    );
    let site = Site::alone();
    let ran = site.program("bash").args(["-euc", &script]).run().ok().prints(&["marked as new", "\nunder the lock\n"]);
    assert!(!ran.stderr.contains("held back"), "{ran:?}");
}
