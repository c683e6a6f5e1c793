//! A secret that is given in the wrong place is neither printed nor stored.

use std::process::Command;

use penstock_core::{LockSpec, Name};
use penstock_testkit::{binary, free_port};

use crate::harness::{Launch, Ran, Site, until_go};

const SECRET: &str = "hunter2";

/// Command lines, with `URL` where the secret goes. Each is refused.
const ARGUMENTS: &str = "
    URL | help URL | state URL | completions URL | doctor URL | init URL | --URL | -n URL status | -nURL status
    status URL | status db URL | status -o URL | status --watch=URL | events --from URL | ui --listen URL
    wait URL | wait t --wait URL | revoke URL --token 1 | revoke db --token URL
    back-off URL 1s | back-off db URL | back-off db 1s --key URL
    settle URL | settle a=1 --lock URL | settle a=1 --lock db --token URL
    apply -f URL | apply -f x --dry-run=URL | delete URL | delete -f URL
    exec --lock URL true | exec --lock=URL true | exec --track URL true | exec --drain URL true
    exec --lock db --key URL true | exec --lock db --weight URL true | exec --lock db --cost URL true
    exec --lock db --priority URL true | exec --lock db --max-locks URL true | exec --lock db --lease URL true
    exec --lock db --wait URL true | exec --lock db --max-locks 1 -- URL
    inspect URL | inspect builtin --oci-plain-http URL | run URL a | run builtin URL
    RUN --input URL | RUN --input @URL | RUN --inputs URL | RUN --parallel URL | RUN --timeout URL | RUN --attempts URL
    RUN --workflow-id URL | RUN -f URL | RUN --memory URL | RUN --dir URL | RUN --dir-ro URL | RUN --allow-host URL
    RUN --only-lock URL | RUN --only-state URL | RUN --output-retention URL | RUN --log-args-prefix URL
    RUN --output-dir URL | RUN --state-store URL | RUN --application URL | RUN --log-format URL
    serve --listen URL | SERVE URL | SERVE --probe-listen URL | SERVE --queue URL | SERVE --max-body URL
    SERVE --grace-period URL | serve --task-queue URL | serve --task-queue q --temporal URL
    state set URL k 1 | state set id URL 1 | state set id k URL | state set id --object URL | state list URL
    state get id --type URL";

/// Variables, each with a command that reads it.
const VARIABLES: &str = "
    PENSTOCK_NAMESPACE status | PENSTOCK_INSTANCE status | PENSTOCK_REQUIRE_DECLARED status | PENSTOCK_LOG status
    LOCK_RETRY_INTERVAL_SECONDS status | IS_LOCKING_DISABLED exec --lock db true | PENSTOCK_PERMITS settle a=1
    PENSTOCK_REDIS_USERNAME doctor | PENSTOCK_REDIS_TLS_SERVER_NAME status | PENSTOCK_REDIS_SENTINEL_USERNAME doctor
    PENSTOCK_LOG_FORMAT RUN | PENSTOCK_LOG_FORMAT run --help | PENSTOCK_GRACE_PERIOD SERVE
    PENSTOCK_GRACE_PERIOD serve --help | PENSTOCK_SHUTDOWN_DELAY SERVE | PENSTOCK_SHUTDOWN_DELAY serve --help
    PENSTOCK_OUTPUT_DIR RUN | PENSTOCK_CACHE RUN | PENSTOCK_STATE_STORE RUN | APPLICATION_NAME RUN | TRACEPARENT RUN
    CLEANUP_BASE_PATHS RUN | CLEANUP_BASE_PATHS RUN --log-format json | OTEL_EXPORTER_OTLP_PROTOCOL RUN
    TEMPORAL_ADDRESS serve --task-queue q | TEMPORAL_PROFILE serve --task-queue q";

/// Variables that name a file, each with a command that reads it.
const FILE_VARIABLES: &str = "
    PENSTOCK_REDIS_PASSWORD_FILE status | PENSTOCK_REDIS_PASSWORD_FILE doctor
    PENSTOCK_REDIS_SENTINEL_PASSWORD_FILE status
    PENSTOCK_REDIS_CA_FILE status | PENSTOCK_REDIS_CERT_FILE status | PENSTOCK_REDIS_KEY_FILE status
    PENSTOCK_HTTP_TOKEN_FILE SERVE | PENSTOCK_HTTP_TOKEN_FILE ui --listen 127.0.0.1:0
    PENSTOCK_OCI_PASSWORD_FILE inspect oci://CLOSED/x | PENSTOCK_OCI_CA_FILE inspect oci://CLOSED/x";

fn rows(table: &str) -> impl Iterator<Item = &str> {
    table.split(['|', '\n']).map(str::trim).filter(|row| !row.is_empty())
}

/// An address at which nothing listens.
fn closed() -> String {
    format!("127.0.0.1:{}", free_port())
}

/// The long password shows up a message that cuts a value short before it hides the secret.
fn urls() -> [String; 3] {
    let address = closed();
    [
        format!("redis://:{SECRET},/{}@{address}", SECRET.repeat(12)),
        format!("redis://{address}?password={SECRET}"),
        format!("postgres://me:{SECRET}@{address}"),
    ]
}

fn contents() -> [String; 2] {
    [SECRET.to_owned(), format!("-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----\n", SECRET.repeat(60))]
}

fn penstock(site: &Site, row: &str, url: &str) -> Command {
    let row = row.replace("RUN", "run builtin get_workflow_args").replace("SERVE", "serve --listen 127.0.0.1:0");
    site.penstock(&row.replace("CLOSED", &closed()).replace("URL", url))
}

#[track_caller]
fn keeps_secret(command: &mut Command) -> Ran {
    let ran = command.run();
    assert!(!ran.stdout.contains(SECRET) && !ran.stderr.contains(SECRET), "{command:?}\n{ran:?}");
    ran
}

#[track_caller]
fn assert_nothing_stored(site: &Site) {
    site.redis().run(&["CONFIG", "SET", "rdbcompression", "no"]);
    for key in site.redis().keys() {
        let value: Vec<u8> = site.redis().query::<Option<_>>(&["DUMP", &key]).unwrap_or_default();
        assert!(!key.contains(SECRET) && !String::from_utf8_lossy(&value).contains(SECRET), "{key}");
    }
    keeps_secret(&mut site.program("find"));
}

#[test]
fn a_url_with_a_secret_is_refused_and_not_shown_in_any_argument() {
    let site = Site::with_redis();
    for url in urls() {
        for row in rows(ARGUMENTS) {
            let ran = keeps_secret(&mut penstock(&site, row, &url));
            assert!(matches!(ran.code, Some(2 | 127)), "{row}: {ran:?}");
        }
        for row in rows("delete lock URL | delete lock/URL | state get URL | state delete URL URL | RUN --env URL") {
            keeps_secret(&mut penstock(&site, row, &url));
        }
        keeps_secret(&mut penstock(&site, "status URL", &url)).says(&["[NAME]", "PENSTOCK_REDIS_URL"]);
        keeps_secret(&mut penstock(&site, "RUN --workflow-id URL", &url)).says(&["--workflow-id", "secret out"]);
    }
    assert_nothing_stored(&site);
}

#[test]
fn a_url_with_a_secret_is_not_shown_from_any_variable() {
    let site = Site::with_redis();
    for url in urls() {
        for (name, row) in rows(VARIABLES).map(|row| row.split_once(' ').unwrap()) {
            keeps_secret(penstock(&site, row, "").env(name, &url));
        }
        for name in ["REDIS_HOST", "REDIS_SENTINEL_HOSTS"] {
            keeps_secret(site.penstock("status").env_remove("PENSTOCK_REDIS_URL").env(name, &url)).says(&[name]);
        }
    }
    assert_nothing_stored(&site);
}

#[test]
fn a_secret_in_place_of_its_files_path_is_not_shown() {
    let site = Site::with_redis();
    for secret in contents() {
        for (name, row) in rows(FILE_VARIABLES).map(|row| row.split_once(' ').unwrap()) {
            keeps_secret(penstock(&site, row, "").env(name, &secret)).exits(2).says(&[name, "not its contents"]);
        }

        let mut serve = penstock(&site, "serve --redis memory:// --task-queue q --temporal CLOSED", "");
        serve.env("TEMPORAL_TLS_CLIENT_CERT_PATH", &secret).env("TEMPORAL_TLS_CLIENT_KEY_PATH", &secret);
        keeps_secret(&mut serve).exits(2).says(&["TEMPORAL_TLS_*_PATH", "_DATA"]);

        for name in ["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"] {
            let mut get = site.penstock("state get id --state-store s3://bucket");
            for endpoint in rows(
                "AWS_ENDPOINT_URL | AWS_ENDPOINT_URL_STS | AWS_METADATA_ENDPOINT | AWS_CONTAINER_CREDENTIALS_FULL_URI",
            ) {
                get.env(endpoint, format!("http://{}", closed()));
            }
            keeps_secret(get.env("AWS_ROLE_ARN", "dummy").env(name, &secret)).says(&[name, "not its contents"]);
        }
    }
}

#[test]
fn a_broken_temporal_profile_is_not_quoted() {
    let site = Site::alone();
    site.write("temporal.toml", format!("[profile.default]\napi_key = {SECRET}\n"));
    let mut serve = penstock(&site, "serve --redis memory:// --task-queue q --temporal CLOSED", "");
    keeps_secret(serve.env("TEMPORAL_CONFIG_FILE", "temporal.toml")).exits(2).says(&["line 2"]);
}

#[test]
fn the_operator_shows_no_secret_from_an_argument_or_a_variable() {
    let site = Site::with_redis();
    let operator = || {
        let mut command = site.program(binary("penstock-operator"));
        command.env("KUBECONFIG", "absent");
        command
    };
    for url in urls() {
        for row in rows("URL | crds URL | --listen URL | --watch-namespace URL | --cluster-id=URL | --lease-name URL") {
            keeps_secret(operator().args(row.replace("URL", &url).split(' '))).exits(2);
        }
    }
    for secret in contents() {
        for name in ["KUBECONFIG", "PENSTOCK_REDIS_PASSWORD_FILE"] {
            keeps_secret(operator().env(name, &secret)).exits(2).says(&[name, "not its contents"]);
        }
    }
}

#[test]
fn a_command_gets_its_url_unchanged_and_no_note_holds_the_secret() {
    let site = Site::with_redis();
    for (index, url) in urls().iter().enumerate() {
        let name = format!("job{index}");
        let script = format!("printf %s \"$0\" > given; {}", until_go(&name));
        let running = site.exec(&format!("--lock db --max-locks 1 --note {url}"), &script).arg(url).start();
        site.started(&name);
        assert_eq!(site.read("given"), *url);
        keeps_secret(&mut site.penstock("status db -o json")).prints(&["***"]);
        assert_nothing_stored(&site);
        site.go(&name);
        running.finish().ok();
    }
}

#[tokio::test]
async fn a_stored_name_with_a_secret_is_listed_without_it_and_can_be_deleted() {
    let site = Site::with_redis();
    let url = format!("postgres://me:{SECRET}@db");
    let client = penstock_core::ClientBuilder::default().connect(site.redis().config()).await.unwrap();
    client.declare(&Name::new(&url).unwrap(), LockSpec::default().into(), None).await.unwrap();
    keeps_secret(&mut site.penstock("status")).ok().prints(&["postgres://***:***@db"]);
    keeps_secret(&mut penstock(&site, "delete lock URL", &url)).ok().prints(&["deleted"]);
}
