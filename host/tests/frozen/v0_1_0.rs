//! The source of `v0_1_0.wasm`, a component built against the first published WIT. It calls every
//! import. Never rebuild it: that it goes on running is the test. A later WIT gets a file of its own.

wit_bindgen::generate!({ world: "guest", path: "../../../wit" });

use exports::penstock::activity::activities::{Definition, Guest, NeededLock};
use penstock::activity::types::{Failure, LockRequest, TrackerRequest};
use penstock::activity::{context, locks, state, trackers};

struct Frozen;
export!(Frozen);

fn lock(name: &str) -> LockRequest {
    LockRequest {
        name: name.into(),
        max_locks: Some(4),
        key: None,
        weight: Some(1),
        priority: Some(0),
        lease_ms: Some(15_000),
        note: Some("frozen".into()),
        extensions: vec![],
    }
}

fn tracker(name: &str) -> TrackerRequest {
    TrackerRequest {
        name: name.into(),
        threshold: Some(1),
        note: None,
        extensions: vec![],
    }
}

impl Guest for Frozen {
    fn definitions() -> Vec<Definition> {
        let plain = |name: &str| Definition {
            name: name.into(),
            description: None,
            locks: vec![],
            trackers: vec![],
            preflight_check: false,
            extensions: vec![],
        };
        let everything = Definition {
            locks: vec![NeededLock {
                request: lock("declared"),
                key_from: Some("tenant".into()),
            }],
            trackers: vec![tracker("counted")],
            ..plain("everything")
        };
        vec![
            everything,
            plain("later_setting"),
            plain("not_json"),
            plain("spaced_json"),
        ]
    }

    fn run(name: String, _input: String) -> Result<String, Failure> {
        match name.as_str() {
            "everything" => everything(),
            "later_setting" => {
                let extensions = vec![("rate".into(), "5".into())];
                locks::acquire(
                    &LockRequest {
                        extensions,
                        ..lock("a")
                    },
                    None,
                )
                .map(|_| "null".into())
            }
            "not_json" => Ok("{".into()),
            _ => Ok("{\r\n\t\"a\": \"\u{9b}\"\n}".into()),
        }
    }
}

fn everything() -> Result<String, Failure> {
    let permit = locks::acquire(&lock("a"), Some(60_000))?;
    permit.release();
    permit.release();
    assert!(permit.token() > 0);
    assert!(locks::try_acquire(&lock("a"))?.is_some());
    assert!(locks::acquire_all(&[lock("b"), lock("a")], None)?.len() == 2);

    let guard = trackers::increment(&tracker("t"), None, None)?;
    assert!(!guard.id().is_empty() && trackers::is_blocked(&tracker("t"))?);
    guard.release();
    trackers::wait_if_blocked(&tracker("t"), None)?;
    let gate = trackers::drain(&tracker("t"), None)?;
    assert!(!gate.id().is_empty() && gate.token() > 0);
    gate.release();

    assert!(
        context::activity_name() == "everything"
            && context::attempt() == 1
            && !context::is_cancelled()
    );
    assert!(context::deadline_ms().is_some() && context::lock_token(None).is_some());
    assert!(
        context::output_path()?.ends_with(&context::run_id()) && !context::temp_path()?.is_empty()
    );
    context::heartbeat(Some("7"))?;
    assert!(context::progress().as_deref() == Some("7"));
    context::log(context::Level::Trace, "frozen", &[]);
    context::Span::new("frozen", &[]).end();

    let id = context::workflow_id();
    state::set_run_state("{}")?;
    state::get_run_state()?;
    state::clean_run_state();
    state::save_state("a", "1", &id, "workflows")?;
    state::save_state_object(&id, "{\"b\":2}", "workflows")?;
    state::get_state(&id, "workflows")
}
