//! Follows docs/guides/activities.md to the letter, in an empty folder outside the checkout.

use std::{env, fs};

use penstock_testkit::{Redis, binary, repo_root};

use crate::harness::Sandbox;

const REDIS_IN_THE_TEXT: &str = "redis://127.0.0.1:6379";

#[test]
fn the_tutorial_gives_the_output_that_it_shows() {
    let redis = Redis::builder().without_init().start();
    let page = fs::read_to_string(repo_root().join("docs/guides/activities.md")).unwrap();
    assert_eq!(page.matches("redis://").count(), 1);
    assert!(page.contains(REDIS_IN_THE_TEXT));
    let page = page.replace(REDIS_IN_THE_TEXT, &redis.url());

    let mut script = String::new();
    let mut shown = Vec::new();
    for block in page.split("```").skip(1).step_by(2) {
        let (info, body) = block.split_once('\n').unwrap();
        match (info, info.split_once(" file=")) {
            (_, Some((_, file))) => script += &format!("cat > {file} <<'END'\n{body}END\n"),
            ("sh", _) => script += body,
            ("output", _) => shown.extend(body.lines()),
            // Installing `penstock`, which the test has built already.
            ("console", _) => {}
            _ => panic!("unknown kind of block: {info}"),
        }
    }
    assert!(!shown.is_empty());

    let sandbox = Sandbox::new();
    fs::create_dir(sandbox.path("empty")).unwrap();
    let built = binary("penstock");
    let path = format!("{}:{}", built.parent().unwrap().display(), env::var("PATH").unwrap());
    let output = sandbox
        .command("bash")
        .args(["-euxc", &script])
        .current_dir(sandbox.path("empty"))
        .env("PATH", path)
        .env("PENSTOCK_SOURCE", repo_root())
        .output()
        .unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout);
    let transcript = format!("{stdout}\n{}", String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "{transcript}");
    let mut printed = stdout.lines();
    for line in shown {
        assert!(printed.any(|printed| printed == line), "no {line} in:\n{transcript}");
    }
}
