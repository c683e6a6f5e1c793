//! A URL's parameters, and the secrets among them.

use penstock_core::RedisConfig;
use penstock_testkit::Topology;

use crate::support::*;

#[tokio::test]
async fn a_database_and_a_login_may_be_given_as_parameters() {
    let topology = Topology::builder().user("app", "~* &* +@all").password("s3cret&@").single();
    let url = format!("{}?db=2&username=app&password=s3cret%26%40&protocol=3", topology.url());
    let client = connect(RedisConfig::new(url).unwrap(), FOREVER).await;
    assert!(client.init().await.unwrap());
    let _permit = hold(&database(&client)).await;
    let server = &topology.servers()[0];
    assert!(server.info("db2").is_some() && !has_database(server));
}

#[test]
fn secret_parameters_are_never_shown() {
    for (url, shown) in [
        ("redis+sentinel://h/main?sentinel_password=s3cret", "redis+sentinel://h:26379/main"),
        ("redis+sentinel://h/main/?sentinelPassword=s3cret&db=1", "redis+sentinel://h:26379/main/1"),
        ("redis://h?password=s3cret&ssl=true", "rediss://h:6379"),
        ("rediss://:s3cret?x=1@h/0?ssl_cert_reqs=CERT_REQUIRED", "rediss://h:6379"),
    ] {
        assert_eq!(RedisConfig::new(url).unwrap().to_string(), shown);
    }
}

#[test]
fn other_parameters_are_refused_by_name_unless_that_may_be_part_of_a_secret() {
    for (url, named) in [
        ("redis://h?socket_timeout=5", "\"socket_timeout\""),
        ("rediss://h?ssl_cert_reqs=none", "\"ssl_cert_reqs\""),
        ("rediss://h?ssl=false", "\"ssl\""),
        ("redis://h?token=secret", "\"token\""),
        ("redis://h?db=secret", "database"),
        ("redis://h?password=a&secret=b", "%26"),
        ("redis://h?password=a&secret", "no value"),
        ("redis://h:6379?password=a@secret", "%40"),
        ("redis+sentinel://h/main&password=secret", "follow a ?"),
    ] {
        let message = RedisConfig::new(url.replace("secret", "hunter")).unwrap_err().to_string();
        assert!(message.contains(named) && !message.contains("hunter"), "{url}: {message}");
    }
}
