//! Redis as people rent it, and servers that answer but refuse. Local servers stand in for the services.

use std::path::Path;

use penstock_core::{ErrorKind, RedisConfig, Severity};
use penstock_testkit::{Pki, Redis, Topology, eventually_async};

use crate::holder::Holder;
use crate::support::*;

fn without(commands: &[&str]) -> Redis {
    commands.iter().fold(Redis::builder(), |redis, name| redis.config(format!("rename-command {name} \"\""))).start()
}

fn denying(rights: &str) -> Redis {
    Redis::builder().config(format!("user default on nopass ~* &* +@all {rights}")).start()
}

#[tokio::test]
async fn a_server_without_sharded_channels_still_wakes_its_waiters() {
    for redis in [without(&["SSUBSCRIBE", "SUNSUBSCRIBE", "SPUBLISH"]), denying("-ssubscribe -spublish")] {
        assert_works(redis.config()).await;
        assert_eq!(finding(&connect(redis.config(), FOREVER).await, "acl").await.severity, Severity::Ok);
    }
}

/// It would listen on a plain channel while the rules publish on a sharded one.
#[tokio::test]
async fn a_client_that_could_not_hear_what_is_published_is_refused() {
    for redis in [without(&["SSUBSCRIBE"]), denying("-ssubscribe")] {
        let message = refusal(redis.config()).await.to_string();
        assert!(message.to_lowercase().contains("ssubscribe"), "{message}");
    }
}

/// ElastiCache Serverless refuses any other.
#[tokio::test]
async fn every_script_call_names_a_key() {
    type Logged = (u64, u64, u64, Vec<Vec<u8>>, String, String);
    let redis = denying("-function -fcall");
    redis.run(&["CONFIG", "SET", "slowlog-log-slower-than", "0", "slowlog-max-len", "10000"]);
    let client = connect(redis.config(), FOREVER).await;
    client.diagnose().await;
    client.publish_event("id", "{}").await.unwrap();
    let log: Vec<Logged> = redis.query(&["SLOWLOG", "GET", "-1"]);
    let scripts: Vec<_> = log.iter().map(|logged| &logged.3).filter(|words| words[0].starts_with(b"EVAL")).collect();
    assert!(!scripts.is_empty() && scripts.iter().all(|words| words[2] != b"0"));
}

#[tokio::test]
async fn a_server_that_answers_but_refuses_is_reported_with_its_reason_and_the_fix() {
    let starts = [
        (without(&["HELLO"]), "HELLO"),
        (without(&["TIME"]), "TIME"),
        (denying("-time"), "TIME"),
        (Redis::builder().without_init().config("min-replicas-to-write 1").start(), "min-replicas-to-write"),
    ];
    futures::future::join_all(starts.iter().map(async |(redis, named)| {
        let message = refusal(redis.config()).await.to_string();
        assert!(message.contains(named) && !message.contains("cannot reach"), "{named}: {message}");
    }))
    .await;
}

#[tokio::test]
async fn the_diagnosis_says_whether_functions_are_allowed() {
    let denied = denying("-function");
    for (redis, said) in [(Redis::start(), "allowed"), (denied, "not allowed"), (without(&["FCALL"]), "not allowed")] {
        let found = finding(&connect(redis.config(), FOREVER).await, "functions").await;
        assert!(found.severity == Severity::Ok && found.message.starts_with(said), "{found:?}");
    }
}

/// Drops the holder's connection, and shows that it comes back with its permit.
async fn assert_reconnects(server: &Redis, user: &str, holder: Holder) {
    let clients = || server.query::<String>(&["CLIENT", "LIST"]);
    assert!(server.query::<u64>(&["CLIENT", "KILL", "USER", user]) > 0);
    eventually_async("it is back", async || clients().contains("ssub=2")).await;
    assert!(holder.is_quiet());
    holder.release();
    assert!(!has_database(server));
}

#[tokio::test]
async fn a_password_that_is_replaced_in_its_file_costs_no_holder_its_permit() {
    let topology = Topology::builder().user("app", "~* &* +@all").password("first").single();
    let (server, file) = (&topology.servers()[0], tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, "first").unwrap();
    let mut command = Holder::command(FOREVER);
    let holder = Holder::start(command.envs(topology.env()).env("PENSTOCK_REDIS_PASSWORD_FILE", file.path()));
    holder.granted();
    std::fs::write(&file, "second\n").unwrap();
    server.run(&["ACL", "SETUSER", "app", "resetpass", ">second"]);
    assert_reconnects(server, "app", holder).await;
}

#[tokio::test]
async fn a_password_file_that_is_deleted_after_the_start_is_not_missed() {
    let topology = Topology::builder().password("first").single();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "first").unwrap();
    let variables = [("PENSTOCK_REDIS_URL", topology.url()), ("PENSTOCK_REDIS_PASSWORD_FILE", text(file.path()))];
    let holder = Holder::start(Holder::command(FOREVER).envs(variables));
    holder.granted();
    drop(file);
    assert_reconnects(&topology.servers()[0], "default", holder).await;
}

fn text(path: &Path) -> &str {
    path.to_str().expect("a UTF-8 path")
}

fn present(server: &Redis, pki: &Pki) {
    let (ca, certificate, key) = (pki.ca(), pki.server_cert(), pki.server_key());
    let files = ["tls-ca-cert-file", text(&ca), "tls-cert-file", text(&certificate), "tls-key-file", text(&key)];
    server.run(&[&["CONFIG", "SET"], &files[..]].concat());
}

#[tokio::test]
async fn certificates_that_are_replaced_in_their_files_cost_no_holder_its_permit() {
    let topology = Topology::builder().tls().single();
    let (server, old, new) = (&topology.servers()[0], topology.pki().unwrap(), Pki::new());
    let holder = Holder::start(Holder::command(FOREVER).envs(topology.env()));
    holder.granted();
    for file in [Pki::ca, Pki::client_cert, Pki::client_key] {
        std::fs::copy(file(&new), file(old)).unwrap();
    }
    present(server, &new);
    assert_reconnects(server, "default", holder).await;
}

#[tokio::test]
async fn a_server_name_lets_tls_work_where_nodes_announce_addresses_that_their_certificate_lacks() {
    let named = || Topology::builder().tls_named("redis.example");
    for topology in [named().cluster(), named().sentinel()] {
        for config in [topology.config(), topology.config().tls_server_name("other.example")] {
            let error = refusal(config).await;
            assert_eq!(error.kind(), ErrorKind::Rejected, "{error}");
            assert!(error.to_string().contains("PENSTOCK_REDIS_TLS_SERVER_NAME"), "{error}");
        }
        let mut command = Holder::command(FOREVER);
        let holder = Holder::start(command.envs(topology.env()).env("PENSTOCK_REDIS_TLS_SERVER_NAME", "redis.example"));
        holder.granted();
        holder.release();
    }
}

#[tokio::test]
async fn a_self_signed_certificate_is_trusted_if_it_is_the_very_one_in_the_ca_file_and_in_date() {
    let topology = Topology::builder().tls().config("tls-auth-clients no").single();
    let trusting = |pki: &Pki| RedisConfig::new(topology.url()).unwrap().ca_pem(std::fs::read(pki.ca()).unwrap());
    let (pki, expired) = (Pki::self_signed_until(4000), Pki::self_signed_until(2000));
    present(&topology.servers()[0], &pki);
    assert_works(trusting(&pki)).await;
    let message = refusal(trusting(&Pki::self_signed_until(4000))).await.to_string();
    assert!(message.contains("PENSTOCK_REDIS_CA_FILE"), "{message}");

    present(&topology.servers()[0], &expired);
    let message = refusal(trusting(&expired)).await.to_string();
    assert!(message.contains("renew"), "{message}");
}

#[tokio::test]
async fn a_mix_up_of_tls_and_plain_ports_or_a_ca_file_that_is_no_pem_is_named() {
    let (secured, plain) = (Topology::builder().tls().single(), Redis::start());
    let ca = std::fs::read(secured.pki().unwrap().ca()).unwrap();
    for (config, named) in [
        (RedisConfig::new(secured.url().replace("rediss", "redis")).unwrap(), "rediss://"),
        (plain.config().ca_pem(ca), "TLS"),
        (secured.config().ca_pem("not a certificate"), "PEM"),
    ] {
        let message = refusal(config).await.to_string();
        assert!(message.contains(named), "{named}: {message}");
    }
}

#[tokio::test]
async fn pem_files_may_be_saved_on_windows() {
    let topology = Topology::builder().tls().single();
    let saved = |path| format!("\u{feff}{}", std::fs::read_to_string(path).unwrap().replace('\n', "\r\n"));
    let [ca, certificate, key] =
        [Pki::ca, Pki::client_cert, Pki::client_key].map(|file| saved(file(topology.pki().unwrap())));
    assert_works(topology.config().ca_pem(ca).client_pem(certificate, key)).await;
}

#[tokio::test]
async fn sentinels_may_have_an_acl_user_of_their_own() {
    let topology = Topology::builder().user("app", "~* &* +@all").sentinel();
    for sentinel in topology.sentinels() {
        let rights = ["+sentinel|master", "+sentinel|get-master-addr-by-name"];
        sentinel.run(&[&["ACL", "SETUSER", "watcher", "on", ">s3cret"], &rights[..]].concat());
        sentinel.run(&["ACL", "SETUSER", "default", "off"]);
    }
    let message = refusal(topology.config().sentinel_password("s3cret")).await.to_string();
    assert!(message.contains("PENSTOCK_REDIS_SENTINEL_USERNAME") && !message.contains("s3cret"), "{message}");

    let in_url = format!("{}?sentinel_username=watcher&sentinel_password=s3cret", topology.url());
    let own_login = [("PENSTOCK_REDIS_SENTINEL_USERNAME", "watcher"), ("PENSTOCK_REDIS_SENTINEL_PASSWORD", "s3cret")];
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "s3cret\n").unwrap();
    let in_file = [own_login[0], ("PENSTOCK_REDIS_SENTINEL_PASSWORD_FILE", text(file.path()))];
    for variables in [&own_login[..], &in_file, &[("PENSTOCK_REDIS_URL", &in_url)]] {
        let holder = Holder::start(Holder::command(FOREVER).envs(topology.env()).envs(variables.iter().copied()));
        holder.granted();
        holder.release();
    }
}
