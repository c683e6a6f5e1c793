//! The examples do what they say. `cargo test` builds them.

use penstock_testkit::{Redis, binary, isolated};

fn lines_of(example: &str, redis: &str) -> Vec<String> {
    let output = isolated(binary(&format!("examples/{example}"))).env("PENSTOCK_REDIS_URL", redis).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().lines().map(str::to_owned).collect()
}

#[test]
fn tasks_proceed_only_once_the_tracker_is_idle() {
    for (example, last_cause) in [("blocked_tracker", "unblocking"), ("counted_tracker", "the other is done")] {
        let lines = lines_of(example, "");
        let after: Vec<_> = lines.iter().skip_while(|line| *line != last_cause).skip(1).collect();
        assert!(after.len() == 3 && after.iter().all(|line| line.ends_with("proceeds")), "{lines:?}");
    }
}

#[test]
fn two_tasks_at_most_are_in_the_critical_section() {
    let lines = lines_of("critical_section", "");
    let inside = lines.iter().scan(0, |inside, line| {
        *inside += if line.contains("is in") { 1 } else { -1 };
        Some(*inside)
    });
    assert_eq!((lines.len(), inside.max()), (12, Some(2)));
}

#[test]
fn quiet_comes_after_both_processes_calls() {
    let redis = Redis::start();
    let lines = lines_of("quiet_http", &redis.url());
    assert_eq!(lines.iter().take_while(|line| *line != "quiet").filter(|line| *line == "answered a call").count(), 6);
    assert_eq!(lines.last().unwrap(), "quiet");
}
