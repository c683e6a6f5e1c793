//! What a run's end removes, and what it never does.

use std::os::unix::fs::symlink;
use std::path::Path;

use penstock_host::{CleanupStatus, DirGrant, Outcome};
use serde_json::json;

use crate::rig::{Rig, is_child, put, rerun};

async fn cleaning(paths: &[&str]) -> Rig {
    Rig::with(|builder, folder| builder.cleanup_paths(paths.iter().map(|path| folder.join(path)).collect())).await
}

async fn end(rig: &Rig) -> Vec<CleanupStatus> {
    rig.run.end(Outcome::Completed).await.paths.iter().map(|path| path.status).collect()
}

#[tokio::test]
async fn the_temporary_folder_goes_and_the_results_stay_whatever_the_outcome() {
    for outcome in [Outcome::Completed, Outcome::Failed] {
        let rig = Rig::new().await;
        let written = rig.ok("steps", json!([{"write_temp": ["a", "scratch"]}, {"write_output": ["b", ""]}])).await;
        assert_eq!(rig.ok("steps", json!([{"read": written[0]}])).await[0], "scratch");
        let temp = Path::new(written[0].as_str().unwrap()).parent().unwrap();

        let report = rig.run.end(outcome).await;
        assert_eq!(json!(report), json!({"paths": [{"path": temp, "status": "removed", "message": null}]}));
        assert!(!temp.exists() && rig.run.output_path().join("b").exists());
    }
}

#[tokio::test]
async fn an_output_folder_that_stayed_empty_is_removed() {
    let rig = Rig::new().await;
    rig.ok("steps", json!([{"write_temp": ["a", ""]}])).await;
    assert!(rig.run.output_path().exists());
    end(&rig).await;
    assert_eq!(rig.path("output").read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn each_configured_path_is_reported_and_a_failure_stops_no_other() {
    let rig = cleaning(&["file/beneath", "tree", "file", "absent/deeper"]).await;
    put(&rig.path("tree/a/b"), "");
    put(&rig.path("file"), "");
    use CleanupStatus::{Absent, Failed, Removed};
    assert_eq!(end(&rig).await, [Failed, Removed, Removed, Absent]);
    assert!(!rig.path("tree").exists() && !rig.path("file").exists());
}

#[tokio::test]
async fn no_link_is_followed_out() {
    let rig = Rig::with(|builder, folder| {
        put(&folder.join("granted/file"), "");
        let paths = ["tree", "link", "slashed/", "granted/link/inner"].map(|path| folder.join(path));
        builder.dir(DirGrant::new(folder.join("granted"), "/g")).cleanup_paths(paths.into())
    })
    .await;
    put(&rig.path("precious/inner/file"), "");
    put(&rig.path("tree/file"), "");
    for link in ["tree/link", "link", "slashed", "granted/link"] {
        symlink(rig.path("precious"), rig.path(link)).unwrap();
    }
    use CleanupStatus::{Refused, Removed};
    assert_eq!(end(&rig).await, [Removed, Removed, Removed, Refused]);
    assert!(rig.path("precious/inner/file").exists() && !rig.path("link").is_symlink());
}

#[tokio::test]
async fn the_state_store_and_results_are_refused_by_any_spelling() {
    let paths = ["state", "state/persistent-artifacts", "", "other/..", "alias/state", "output", "alias/output/old"];
    let rig = cleaning(&paths).await;
    for file in ["state/persistent-artifacts/file", "output/old/file", "other/file"] {
        put(&rig.path(file), "");
    }
    symlink(rig.path(""), rig.path("alias")).unwrap();
    assert_eq!(end(&rig).await, [CleanupStatus::Refused; 7]);
    assert!(rig.path("state/persistent-artifacts/file").exists() && rig.path("output/old/file").exists());
}

#[tokio::test]
async fn a_path_is_cleared_around_the_results_and_granted_folders_in_it() {
    let rig = Rig::with(|builder, folder| {
        put(&folder.join("base/data/in.csv"), "a\n1\n");
        let builder = builder.dir(DirGrant::new(folder.join("base/data"), "/data"));
        builder.output_root(folder.join("base/output")).cleanup_paths(vec![folder.join("base")])
    })
    .await;
    put(&rig.path("base/scratch/file"), "");
    put(&rig.path("base/reports/kept"), "");
    rig.run.keep(rig.path("base/reports/kept"));
    rig.ok("steps", json!([{"write_output": ["result", ""]}])).await;
    rig.ok("convert_files", json!({"input_files": ["/data/in.csv"], "output_file_type": "jsonl"})).await;

    assert_eq!(end(&rig).await, [CleanupStatus::Removed; 2]);
    let exists = |path| rig.path(path).exists();
    assert_eq!(["base/scratch", "base/data/in.csv"].map(exists), [false; 2]);
    assert_eq!(["base/reports/kept", "base/data/in.jsonl"].map(exists), [true; 2]);
    assert!(rig.run.output_path().join("result").exists());
}

#[tokio::test]
async fn leaving_a_run_spares_the_configured_paths() {
    let rig = cleaning(&["shared"]).await;
    put(&rig.path("shared/file"), "");
    assert!(rig.run.leave().await.paths.is_empty());
    assert!(rig.path("shared/file").exists());
}

#[tokio::test]
async fn the_paths_come_from_either_variable_and_the_home_folder_is_refused() {
    if !is_child() {
        for variable in ["CLEANUP_BASE_PATHS", "ATLAN_CLEANUP_BASE_PATHS"] {
            let folder = tempfile::tempdir().unwrap();
            let [a, b, home] = ["a", "b c", "home"].map(|name| folder.path().join(name));
            [&a, &b, &home].iter().for_each(|path| put(&path.join("file"), ""));
            let paths = format!("{}, {},,{}", a.display(), b.display(), home.display());
            rerun("", &[(variable, paths.as_ref()), ("HOME", home.as_ref())]);
            assert_eq!([a, b, home].map(|path| path.join("file").exists()), [false, false, true]);
        }
        return;
    }
    let rig = Rig::with(|builder, _| builder.with_env().unwrap()).await;
    assert_eq!(end(&rig).await, [CleanupStatus::Removed, CleanupStatus::Removed, CleanupStatus::Refused]);
}
