//! Which server is the primary: replicas that take writes, stale Sentinels, and Cluster nodes that mislead.

use std::time::Duration;

use penstock_core::{Client, ErrorKind, RedisConfig, Severity};
use penstock_testkit::{Proxy, Redis, Topology, eventually, eventually_async, within};

use crate::scene::Scene;
use crate::support::*;

const WRITABLE: &str = "replica-read-only no";

#[tokio::test]
async fn a_replica_is_refused_by_its_role_whether_or_not_it_takes_writes() {
    for config in ["", WRITABLE, &format!("{WRITABLE}\n{WITHOUT_FUNCTIONS}")] {
        let topology = Topology::builder().config(config).replicas(1).single();
        let replica = &topology.servers()[1];
        let message = refusal(replica.config()).await.to_string();
        assert!(message.contains("is a replica") && message.contains("primary"), "{message}");
        assert_eq!(replica.keys(), [ROOT]);
    }
}

#[tokio::test]
async fn clients_leave_a_primary_that_becomes_a_writable_replica() {
    let demote = async |config: &str| {
        let (old, new) = (Redis::builder().config(WRITABLE).config(config).start(), Redis::start());
        let client = connect(old.config(), 4).await;
        let permit = hold(&database(&client)).await;
        // Its data stays as it is, since the new primary never sends any.
        new.run(&["ACL", "SETUSER", "default", "off"]);
        old.run(&["REPLICAOF", "127.0.0.1", &new.port().to_string()]);

        let found = finding(&client, "connection").await;
        assert!(found.severity == Severity::Problem && found.message.contains("is a replica"), "{found:?}");
        assert_eq!(within("the holder is told", permit.lost()).await.kind(), ErrorKind::Lost);
        let error = mutex(&client, "other").acquire().await.unwrap_err();
        assert!(error.is_transient() && error.to_string().contains("is a replica"), "{error}");

        old.run(&["REPLICAOF", "NO", "ONE"]);
        eventually_async("it serves again", async || client.ping().await.is_ok()).await;
    };
    tokio::join!(demote(""), demote(WITHOUT_FUNCTIONS));
}

#[tokio::test]
async fn clients_follow_a_far_sentinel_that_knows_of_a_failover_over_a_near_one_that_does_not() {
    let topology = Topology::builder().sentinel();
    let old = topology.sentinel_primary();
    // Nobody can demote the old primary, and this Sentinel hears of no other.
    old.run(&["ACL", "SETUSER", "testkit", "-slaveof", "-replicaof"]);
    let stale = Redis::builder().sentinel().config(format!(
        "sentinel monitor {0} 127.0.0.1 {1} 2\nsentinel rename-command {0} SUBSCRIBE UNKNOWN\n\
         sentinel rename-command {0} PUBLISH UNKNOWN\nsentinel rename-command {0} INFO UNKNOWN",
        Topology::SERVICE,
        old.port()
    ));
    let (stale, informed) = (stale.start(), Proxy::to(topology.sentinels()[0].port()));
    informed.delay(Duration::from_millis(100));
    let hosts = format!("127.0.0.1:{},127.0.0.1:{}", stale.port(), informed.port());
    let config = RedisConfig::new(format!("redis+sentinel://{hosts}/{}", Topology::SERVICE)).unwrap();
    topology.cut_replication();
    let permit = hold(&database(&connect(config.clone(), FOREVER).await)).await;
    let new = topology.sentinel_failover();

    let newcomer = connect(config, FOREVER).await;
    let found = finding(&newcomer, "connection").await;
    assert!(found.message.ends_with(&format!("primary at 127.0.0.1:{}", new.port())), "{found:?}");
    eventually("the holder moves", || has_database(new));
    assert_eq!(tokens(&database(&newcomer)).await, [permit.token()]);
    let (_, named): (String, u16) = stale.query(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", Topology::SERVICE]);
    assert_eq!((named, old.info("role").as_deref()), (old.port(), Some("master")));
}

/// A Cluster whose clients know it by one replica, which answers before all other nodes do.
async fn seed_leaves_and(then: impl FnOnce(&Redis)) {
    let cluster = Topology::builder().replicas(1).cluster();
    let seed = cluster.replicas()[0];
    let scene = Scene::set(seed.config(), FOREVER).await;
    let owner = cluster.slot_owner(cluster.slot_of(&database_key(&cluster)));
    cluster.remove_node(seed);
    then(seed);
    for _ in 0..5 {
        for other in cluster.servers().iter().filter(|other| ![seed.port(), owner.port()].contains(&other.port())) {
            other.run(&["CLIENT", "PAUSE", "500"]);
        }
        let mut drop_and_pause = redis::pipe();
        drop_and_pause.cmd("CLIENT").arg(&["KILL", "USER", "default"]).cmd("CLIENT").arg(&["PAUSE", "300"]);
        drop_and_pause.exec(&mut owner.connection().expect("the owner runs")).expect("drop the clients");
        assert_eq!(counts(&database(&scene.holder)).await, Some((1, 3)));
        scene.assert_intact().await;
    }
    assert!(seed.keys().is_empty());
    scene.assert_served_in_order().await;
}

#[tokio::test]
async fn nobody_notices_that_the_seed_node_has_left_the_cluster() {
    seed_leaves_and(|_| {}).await;
}

#[tokio::test]
async fn nobody_follows_a_seed_node_into_another_cluster() {
    seed_leaves_and(|seed| seed.run(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"])).await;
}

#[tokio::test]
async fn a_new_client_needs_only_one_seed_that_is_in_the_cluster() {
    let (cluster, plain) = (Topology::builder().replicas(1).cluster(), Redis::start());
    let removed = cluster.replicas()[0];
    cluster.remove_node(removed);
    let message = refusal(removed.config()).await.to_string();
    assert!(message.contains("has left its Cluster"), "{message}");
    let seeds = [plain.port(), removed.port(), cluster.servers()[0].port()].map(|port| format!("127.0.0.1:{port}"));
    assert_works(RedisConfig::new(format!("redis://{}", seeds.join(","))).unwrap()).await;
}

#[tokio::test]
async fn a_slot_move_that_is_left_open_is_named_by_the_diagnosis_and_by_the_error() {
    // It needs no right to CLUSTER NODES.
    let cluster = Topology::builder().user("app", "~* &* +@all -cluster +cluster|slots").cluster();
    let client: Client = connect(cluster.config(), 4).await;
    let permit = hold(&database(&client)).await;
    assert_eq!(finding(&client, "slots").await.severity, Severity::Ok);
    let slot = cluster.slot_of(&database_key(&cluster));
    let (owner, slot) = (cluster.slot_owner(slot), slot.to_string());
    let other = cluster.primaries().into_iter().find(|server| server.port() != owner.port()).unwrap();
    owner.run(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &other.query::<String>(&["CLUSTER", "MYID"])]);

    let found = finding(&client, "slots").await;
    assert!(found.severity == Severity::Problem && found.message.contains(&format!("slot {slot} ")), "{found:?}");
    assert!(found.fix.unwrap().contains("--cluster fix"));
    let error = database(&client).status().await.unwrap_err();
    assert!(error.is_transient() && error.to_string().contains("is being moved"), "{error}");
    assert_eq!(within("the holder is told", permit.lost()).await.kind(), ErrorKind::Lost);

    owner.run(&["CLUSTER", "SETSLOT", &slot, "STABLE"]);
    assert_eq!(finding(&client, "slots").await.severity, Severity::Ok);
    assert!(hold(&database(&client)).await.token() > permit.token());
}
