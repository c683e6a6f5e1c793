//! Naming Redis through the environment, and passwords of any characters.

use penstock_testkit::{Redis, Topology};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::holder::Holder;
use crate::support::*;

/// Starts a process with only these variables, and shows that it reached `server`.
fn assert_reaches(server: &Redis, variables: &[(&str, &str)]) {
    let holder = Holder::start(Holder::command(FOREVER).envs(variables.iter().copied()));
    holder.granted();
    assert!(server.keys().iter().any(|key| key.ends_with("/database")), "{variables:?}");
    holder.release();
}

/// Every ASCII character that an environment variable can hold, and some beyond.
fn awkward_password() -> String {
    let ascii: String = (1..=127_u8).map(char::from).collect();
    format!(" {ascii}%41é🔑 ")
}

#[test]
fn a_password_may_hold_any_character_in_a_url_a_variable_or_a_file() {
    let password = awkward_password();
    let topology = Topology::builder().password(&password).single();
    let (server, url) = (&topology.servers()[0], ("PENSTOCK_REDIS_URL", topology.url()));
    let port = server.port().to_string();

    assert_reaches(server, &[url, ("PENSTOCK_REDIS_PASSWORD", &password)]);
    assert_reaches(server, &[("REDIS_HOST", "127.0.0.1"), ("REDIS_PORT", &port), ("REDIS_PASSWORD", &password)]);
    for written in [utf8_percent_encode(&password, NON_ALPHANUMERIC).to_string(), password.replace('%', "%25")] {
        assert_reaches(server, &[("PENSTOCK_REDIS_URL", &format!("redis://:{written}@127.0.0.1:{port}"))]);
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("{password}\n")).unwrap();
    assert_reaches(server, &[url, ("PENSTOCK_REDIS_PASSWORD_FILE", file.path().to_str().unwrap())]);
}

#[tokio::test]
async fn a_password_may_hold_a_zero_byte() {
    assert_works(Topology::builder().password("a\0b").single().config()).await;
}

#[test]
fn redis_port_may_be_the_url_that_kubernetes_injects() {
    let redis = Redis::start();
    let injected = format!("tcp://127.0.0.1:{}", redis.port());
    assert_reaches(&redis, &[("REDIS_HOST", "127.0.0.1"), ("REDIS_PORT", &injected)]);

    // Alone, it only says that some Service is named redis.
    let alone = Holder::start(Holder::command(FOREVER).env("REDIS_PORT", &injected));
    assert_eq!(alone.next_line(), "unconfigured");
}

#[test]
fn penstocks_own_url_wins_over_the_plain_variables() {
    let (ours, other) = (Redis::start(), Redis::start());
    let port = other.port().to_string();
    let plain = [("REDIS_HOST", "127.0.0.1"), ("REDIS_PORT", &port), ("REDIS_PASSWORD", "the other's")];
    assert_reaches(&ours, &[&plain[..], &[("PENSTOCK_REDIS_URL", &ours.url())]].concat());
    assert!(!has_database(&other));
}

#[test]
fn the_sentinel_variables_find_the_primary_with_one_sentinel_down() {
    let password = awkward_password();
    let topology = Topology::builder().password(&password).sentinel();
    topology.sentinels()[0].stop();
    let variables = [
        ("REDIS_SENTINEL_HOSTS", &*topology.sentinel_hosts()),
        ("REDIS_SENTINEL_SERVICE_NAME", Topology::SERVICE),
        ("REDIS_PASSWORD", &password),
    ];
    assert_reaches(topology.sentinel_primary(), &variables);
}

#[test]
fn the_variables_carry_tls_an_acl_user_and_a_sentinel_password() {
    let user = Topology::builder().user("app", "~penstock:* &penstock:* +@all");
    let topology = user.tls().sentinel_password(&awkward_password()).sentinel();
    let holder = Holder::start(Holder::command(FOREVER).envs(topology.env()));
    holder.granted();
    holder.release();
}

#[test]
fn a_bad_port_is_refused_by_the_variables_name() {
    let holder = Holder::start(Holder::command(FOREVER).envs([("REDIS_HOST", "127.0.0.1"), ("REDIS_PORT", "six")]));
    let said = holder.next_line();
    assert!(said.starts_with("failed Invalid") && said.contains("REDIS_PORT"), "{said}");
}
