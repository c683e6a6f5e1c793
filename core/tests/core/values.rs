//! What the validated types accept and reject.

use std::time::Duration;

use penstock_core::{Key, Lease, LockSpec, MaxLocks, Name, Namespace, Note, RedisConfig, parse_duration, printable};

#[test]
fn accepts_durations_as_people_write_them() {
    for (text, millis) in
        [("500ms", 500), ("30s", 30_000), ("1h30m", 5_400_000), ("2", 2000), (" 0.25 ", 250), ("0", 0)]
    {
        assert_eq!(parse_duration(text).unwrap(), Duration::from_millis(millis));
    }
}

#[test]
fn rejects_what_is_no_duration() {
    for text in ["", "-1", "nan", "inf", "1e300", "soon", "2years", "99999999999999999999h"] {
        assert!(parse_duration(text).unwrap_err().to_string().contains("write it like"), "{text}");
    }
}

#[test]
fn rejects_numbers_out_of_range_and_names_the_range() {
    for text in ["0", "-3", "100001", "1.5", "99999999999999999999"] {
        let expected = format!("the limit must be a whole number from 1 to 100000, not {text}");
        assert_eq!(text.parse::<MaxLocks>().unwrap_err().to_string(), expected);
    }
    assert!("999ms".parse::<Lease>().is_err() && "61m".parse::<Lease>().is_err() && "1h".parse::<Lease>().is_ok());
}

#[test]
fn specs_have_the_defaults_of_the_design_and_reject_unknown_fields() {
    let spec = |json| serde_json::from_str::<LockSpec>(json);
    let defaults = serde_json::to_string(&spec("{}").unwrap()).unwrap();
    assert_eq!(defaults, r#"{"maxLocks":5,"leaseSeconds":15,"suspend":false,"minReplicas":0}"#);
    assert!(
        spec(r#"{"maxLock":3}"#).is_err()
            && spec(r#"{"maxLocks":0}"#).is_err()
            && spec(r#"{"leaseSeconds":-1}"#).is_err()
    );
}

#[test]
fn rejects_empty_and_over_long_text_and_names_the_limit() {
    assert!(Name::new("").is_err() && Name::new("n".repeat(253)).is_ok());
    assert_eq!(
        Key::new("é".repeat(257)).unwrap_err().to_string(),
        "a key must be 1 to 512 bytes long, and this one has 514"
    );
}

#[test]
fn control_characters_are_never_displayed() {
    let key = Key::new("a\u{1b}[2J\n\u{9b}\u{202e}é 日").unwrap();
    assert_eq!(key.to_string(), r"a\u{1b}[2J\n\u{9b}\u{202e}é 日");
    assert_eq!(printable("plain 日本"), "plain 日本");
}

#[test]
fn accepts_redis_urls_and_shows_no_secret() {
    for (url, shown) in [
        ("redis://cache", "redis://cache:6379"),
        ("REDISS://user:s3cret@cache:7000/2", "rediss://cache:7000/2"),
        ("redis://:s3cret/@#?:%25@[::1]:7000/", "redis://[::1]:7000"),
        ("redis://a:1,b", "redis://a:1,b:6379"),
        ("redis+sentinel://:s3cret@a,b:5000/main/3", "redis+sentinel://a:26379,b:5000/main/3"),
    ] {
        let config = RedisConfig::new(url).unwrap();
        assert_eq!((config.to_string(), format!("{config:?}")), (shown.to_owned(), format!("RedisConfig({shown})")));
    }
}

#[test]
fn rejects_bad_redis_urls_without_repeating_them() {
    for url in [
        "s3cret",
        "http://s3cret",
        "redis://",
        "redis://user:s3cret",
        "redis://h/s3cret",
        "redis+sentinel://:s3cret@h",
        "redis://h/0/1",
    ] {
        let message = RedisConfig::new(url).unwrap_err().to_string();
        assert!(message.contains("write it like") && !message.contains("s3cret"), "{url}: {message}");
    }
}

#[test]
fn hides_the_secrets_in_urls_and_refuses_them_as_names() {
    for (text, shown) in [
        ("redis://:s3cret@cache:6379/0", "redis://***:***@cache:6379/0"),
        ("REDISS://s3cret@cache", "REDISS://***:***@cache"),
        ("redis://me:s3cret/@#?: é\"x@[::1]:7000 failed", "redis://***:***@[::1]:7000 failed"),
        ("redis://me:123/s3cret@cache", "redis://***:***@cache"),
        ("redis://cache?password=s3@cret", "redis://***:***@***"),
        ("'redis+sentinel://a/m?db=1&sentinelPassword=s3&cret'", "'redis+sentinel://a/m?db=1&sentinelPassword=***'"),
        ("postgres://me:123@db/shop by a@b", "postgres://***:***@db/shop by a@b"),
        ("default:s3cret@cache:6379/0", "default:***@cache:6379/0"),
        ("cache:6380,password=s3cret,ssl=True", "cache:6380,password=***"),
        ("postgres://me:s3/cret@db", "postgres://***:***@db"),
        (r#"["https://a/?api_key=s3cret","amqp://u:p@b"]"#, r#"["https://a/?api_key=***","amqp://***:***@b"]"#),
    ] {
        assert_eq!(printable(text), shown);
        assert_eq!(text.parse::<Note>().unwrap().as_str(), shown);
        let stored = Name::new(text).unwrap();
        assert_eq!((stored.as_str(), &*stored.to_string()), (text, shown));
        for text in [text, shown] {
            assert!(text.parse::<Name>().is_err() && text.parse::<Namespace>().is_err(), "{text}");
            let message = serde_json::from_value::<Key>(text.into()).unwrap_err().to_string();
            assert!(message.contains("leave the secret out") && !message.contains("s3"), "{message}");
        }
    }
}

#[test]
fn accepts_and_shows_urls_that_hold_no_secret() {
    for text in [
        "https://api.example.com:8443/@me/a:b@c?page=2",
        "ssh://git@example.com:22/repo",
        "team/x:v1@sha256:abc",
        "tenant:ada@example.com",
        "oci://localhost:5000/team/x:v1@sha256:abc",
        "oci://HOST[:PORT]/REPOSITORY[:TAG][@sha256:DIGEST]",
        "http://[::1]:80/a@b",
        "redis://a:1,b:2 is not for me@example.com",
        "rediss://user:password@host:6379/0",
        "me:you@example.com token=1",
        "://é://:",
    ] {
        assert_eq!(text.parse::<Key>().unwrap().to_string(), text);
    }
}
