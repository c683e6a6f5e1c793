//! The state store in an S3 bucket, served by moto.

use penstock_host::store::StateType::Workflows;
use penstock_host::store::Store;
use penstock_testkit::free_port;

use crate::assert_fails;
use crate::site::{SECRET, block_on, on_s3, with_settings};
use crate::state_rules as rules;

/// One test, because moto takes seconds to start.
#[test]
fn obeys_the_rules_for_a_single_process() {
    on_s3(|site| {
        block_on(async {
            rules::saves_merge_at_the_top_level(site).await;
            rules::files_are_plain_json_at_the_documented_path(site).await;
            rules::other_tools_files_open_and_keep_their_values(site).await;
            rules::ids_cannot_leave_their_folder(site).await;
            rules::a_corrupt_file_is_named_and_never_overwritten(site).await;
        });
    });
}

#[test]
fn concurrent_merges_from_several_processes_lose_no_key() {
    on_s3(|site| rules::concurrent_merges_lose_no_key(site, 15));
}

#[test]
fn a_kill_in_mid_write_leaves_the_old_or_the_new_object() {
    on_s3(|site| rules::a_kill_leaves_the_old_or_the_new_object(site, 4));
}

#[test]
fn a_missing_bucket_is_an_error_and_not_empty_state() {
    on_s3(|_| {
        let store = Store::open("s3://mistyped", "app").unwrap();
        let read = block_on(store.get_state("w", Workflows));
        assert_fails(read, &["s3://mistyped/", "create the bucket"]);
    });
}

#[test]
fn an_unreachable_endpoint_is_a_transient_error() {
    let endpoint = format!("http://127.0.0.1:{}", free_port());
    with_settings(&[("AWS_ENDPOINT_URL", &endpoint)], |site| {
        let error = block_on(site.store().get_state("w", Workflows)).unwrap_err();
        assert!(error.is_transient(), "{error}");
        assert_fails(Err::<(), _>(error), &["refused", "AWS_ENDPOINT_URL"]);
    });
}

#[test]
fn bad_settings_are_refused_without_repeating_a_secret() {
    let endpoint = format!("127.0.0.1:{}", free_port());
    with_settings(&[("AWS_ENDPOINT_URL", &endpoint)], |site| {
        assert_fails(Store::open(&site.location, "app"), &["AWS_ENDPOINT_URL", "http://"]);
        let error = Store::open(&format!("s3://id:{SECRET}@bucket"), "app").unwrap_err();
        assert!(!error.to_string().contains(SECRET));
        assert_fails(Err::<(), _>(error), &["AWS_SECRET_ACCESS_KEY"]);
    });
}
