//! Each source of credentials, against a server that checks signatures. Roles come from a mock.

use std::fs;
use std::io::Write;
use std::sync::Arc;

use parking_lot::Mutex;
use tempfile::TempDir;

use super::http::{Message, Server};
use super::s3::{ACCESS_KEY, SECRET_KEY};
use super::*;
use crate::store::Overrides;

/// Plays the instance and container metadata services, STS and SSO. Session tokens count up from 1.
struct Issuer {
    lifetime_seconds: i64,
    issued: usize,
    down: bool,
    /// Each role that was assumed, and the session token or else the key that asked for it.
    assumed: Vec<String>,
}

impl Issuer {
    fn answer(&mut self, request: &Message) -> Message {
        let has = |name, value| request.header(name) == Some(value);
        let in_session = has("x-aws-ec2-metadata-token", "session");
        let form = String::from_utf8_lossy(&request.body);
        let mut action = "AssumeRoleWithWebIdentity";
        let as_xml = match (request.method(), request.target()) {
            _ if self.down => return Message::response(500, "down"),
            ("PUT", "/latest/api/token") => {
                let token = Message::response(200, "session");
                return token.with("x-aws-ec2-metadata-token-ttl-seconds", 21_600);
            }
            ("GET", target) if target.starts_with("/federation/credentials") => {
                assert!(has("x-amz-sso_bearer_token", "signed-in"));
                let credentials = serde_json::json!({ "roleCredentials": {
                    "accessKeyId": ACCESS_KEY, "secretAccessKey": SECRET_KEY,
                    "sessionToken": "from-sso", "expiration": 4_000_000_000_000u64,
                }});
                return Message::response(200, credentials.to_string());
            }
            ("GET", "/latest/meta-data/iam/security-credentials/") if in_session => {
                return Message::response(200, "role");
            }
            ("GET", "/latest/meta-data/iam/security-credentials/role") if in_session => false,
            ("GET", "/container") if has("authorization", "pod-token") => false,
            ("POST", "/") if form.contains("WebIdentityToken=pod-token") => true,
            ("POST", "/") if form.starts_with("Action=AssumeRole&") => {
                let after = |text: &str, start: &str, end: char| {
                    let (_, rest) = text.split_once(start).unwrap();
                    rest.split(end).next().unwrap().to_owned()
                };
                let key = after(request.header("authorization").unwrap(), "Credential=", '/');
                let caller = request.header("x-amz-security-token").unwrap_or(&key);
                let role = after(&form, "role%2F", '&');
                self.assumed.push(format!("{role} by {caller}"));
                action = "AssumeRole";
                true
            }
            _ => return Message::response(403, "denied"),
        };
        self.issued += 1;
        let token = format!("token-{}", self.issued);
        let expiry =
            jiff::Timestamp::now() + jiff::SignedDuration::from_secs(self.lifetime_seconds);
        let json = serde_json::json!({
            "Code": "Success", "AccessKeyId": ACCESS_KEY, "SecretAccessKey": SECRET_KEY,
            "Token": token, "Expiration": expiry,
        });
        let xml = format!(
            "<{action}Response><{action}Result><Credentials>\
             <AccessKeyId>{ACCESS_KEY}</AccessKeyId><SecretAccessKey>{SECRET_KEY}</SecretAccessKey>\
             <SessionToken>{token}</SessionToken><Expiration>{expiry}</Expiration>\
             </Credentials></{action}Result></{action}Response>"
        );
        Message::response(200, if as_xml { xml } else { json.to_string() })
    }
}

struct Rig {
    proxy: Proxy,
    issuer: Arc<Mutex<Issuer>>,
    mock: Server,
    dir: TempDir,
    _server: S3Server,
}

impl Rig {
    fn new(lifetime_seconds: i64) -> Self {
        let server = S3Server::start();
        let issuer = Arc::new(Mutex::new(Issuer {
            lifetime_seconds,
            issued: 0,
            down: false,
            assumed: Vec::new(),
        }));
        Self {
            proxy: Proxy::start(&server),
            issuer: issuer.clone(),
            mock: Server::start(None, move |request: Message, client: &mut dyn Write| {
                issuer.lock().answer(&request).send(client)
            }),
            dir: tempfile::tempdir().unwrap(),
            _server: server,
        }
    }

    fn file(&self, name: &str, content: &str) -> String {
        let path = self.dir.path().join(name);
        fs::write(&path, content).unwrap();
        path.to_str().unwrap().to_owned()
    }

    /// A store with no keys in its environment, whose every credential service is the mock.
    fn open(&self, variables: &[(&'static str, &str)]) -> S3 {
        open(self.env(variables))
    }

    /// With the rig's folder as the home directory.
    fn open_in(&self, env: Env, overrides: &Overrides) -> S3 {
        let variables = env.into_iter().map(|(name, value)| (name.into(), value));
        let environment = Environment::new(variables, Some(self.dir.path().into()));
        let environment = environment.with(overrides).unwrap();
        S3::new(s3::BUCKET.into(), "store/".into(), environment, BRISK).unwrap()
    }

    fn env(&self, variables: &[(&'static str, &str)]) -> Env {
        let mock = format!("http://{}", self.mock.address);
        let base = [
            ("AWS_ACCESS_KEY_ID", ""),
            ("AWS_SECRET_ACCESS_KEY", ""),
            ("AWS_ENDPOINT_URL_STS", &mock),
            ("AWS_EC2_METADATA_SERVICE_ENDPOINT", &mock),
        ];
        changed(changed(self.proxy.env(), &base), variables)
    }

    /// A command that prints credentials with this session token.
    fn process(&self, token: &str) -> String {
        let printed = serde_json::json!({
            "Version": 1, "AccessKeyId": ACCESS_KEY, "SecretAccessKey": SECRET_KEY,
            "SessionToken": token,
        });
        format!("cat {}", self.file(token, &printed.to_string()))
    }

    fn container_uri(&self) -> String {
        format!("http://{}/container", self.mock.address)
    }

    fn instance_role(&self) -> S3 {
        self.open(&[("AWS_EC2_METADATA_DISABLED", "false")])
    }

    /// Makes a request, which must succeed, and returns the session token that it carried.
    async fn token_used(&self, store: &S3) -> Option<String> {
        store.list("", None).await.unwrap();
        let last = self.proxy.requests().pop().unwrap();
        last.head.header("x-amz-security-token").map(str::to_owned)
    }
}

fn profile(header: &str, secret: &str) -> String {
    format!("[{header}]\naws_access_key_id = {ACCESS_KEY}\naws_secret_access_key = {secret}\n")
}

#[tokio::test]
async fn the_environment_gives_keys_and_a_session_token() {
    let rig = Rig::new(3600);
    let store = open(changed(rig.proxy.env(), &[("AWS_SESSION_TOKEN", "a/b+c=")]));
    assert_eq!(rig.token_used(&store).await.unwrap(), "a/b+c=");
    assert_eq!(rig.token_used(&open(rig.proxy.env())).await, None);
}

#[tokio::test]
async fn wrong_or_missing_credentials_are_named() {
    let rig = Rig::new(3600);
    for (variable, value, cause) in [
        ("AWS_SECRET_ACCESS_KEY", "other", "credentials are wrong"),
        ("AWS_ACCESS_KEY_ID", "other", "come from the environment"),
        ("AWS_SECRET_ACCESS_KEY", "", "set both"),
    ] {
        let store = open(changed(rig.proxy.env(), &[(variable, value)]));
        assert_says(&refusal(store.read("k", None).await), &[cause]);
    }
    rig.proxy.clear_log();
    let outcome = rig.open(&[]).list("", None).await;
    assert_says(&refusal(outcome), &["no credentials", "profile default"]);
    assert_eq!((rig.proxy.requests().len(), rig.mock.connections()), (0, 0));
}

#[tokio::test]
async fn a_profile_is_read_as_windows_saves_it_and_again_once_rotated() {
    let rig = Rig::new(3600);
    let write = |secret| {
        let both = profile("work", secret) + &profile("default", "other");
        rig.file("keys", &format!("\u{feff}{}", both.replace('\n', "\r\n")))
    };
    let path = write("retired");
    let store = rig.open(&[
        ("AWS_SHARED_CREDENTIALS_FILE", &path),
        ("AWS_PROFILE", "work"),
    ]);
    assert_says(&refusal(store.list("", None).await), &["the profile work"]);
    write(SECRET_KEY);
    store.list("", None).await.unwrap();
}

#[tokio::test]
async fn a_profile_is_read_as_people_type_it_or_else_named() {
    let rig = Rig::new(3600);
    let typed = format!(
        "[default] # mine\nAWS_ACCESS_KEY_ID={ACCESS_KEY} ; new\n\
         aws_secret_access_key = {SECRET_KEY}\t# keep safe\nregion =\n"
    );
    let path = rig.file("keys", &typed);
    let variables = [
        ("AWS_SHARED_CREDENTIALS_FILE", path.as_str()),
        ("AWS_REGION", ""),
    ];
    rig.open(&variables).list("", None).await.unwrap();

    let utf16 = "\u{feff}".encode_utf16().chain(typed.encode_utf16());
    fs::write(&path, utf16.flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    rig.open(&variables).list("", None).await.unwrap();

    fs::write(&path, b"# caf\xe9\n").unwrap();
    let outcome = open_with(STORE, changed(rig.proxy.env(), &variables), BRISK);
    assert_says(&refusal(outcome), &[&path, "not UTF-8"]);
}

#[tokio::test]
async fn every_kind_of_role_signs_requests() {
    let rig = Rig::new(3600);
    let token = rig.file("token", "pod-token");
    let container = rig.container_uri();
    let role = "arn:aws:iam::123456789012:role/disks";
    let process = rig.process("token-5");
    let config = format!(
        "[profile web]\nrole_arn = {role}\nweb_identity_token_file = {token}\n\
         [profile helper]\ncredential_process = {process}\n"
    );
    let config = rig.file("config", &config);
    let sources: [(&str, &[(&str, &str)]); 5] = [
        ("the instance role", &[("AWS_EC2_METADATA_DISABLED", "")]),
        (
            "the container role",
            &[
                ("AWS_CONTAINER_CREDENTIALS_FULL_URI", &container),
                ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", &token),
            ],
        ),
        (
            "the web identity role",
            &[
                ("AWS_WEB_IDENTITY_TOKEN_FILE", &token),
                ("AWS_ROLE_ARN", role),
            ],
        ),
        (
            "the profile web",
            &[("AWS_CONFIG_FILE", &config), ("AWS_PROFILE", "web")],
        ),
        (
            "the profile helper",
            &[("AWS_CONFIG_FILE", &config), ("AWS_PROFILE", "helper")],
        ),
    ];
    for (n, (source, variables)) in (1..).zip(sources) {
        let store = rig.open(variables);
        // Callers that arrive together share one fetch.
        futures::future::join_all((0..4).map(|_| store.list("", None))).await;
        assert_eq!(rig.token_used(&store).await.unwrap(), format!("token-{n}"));
        assert_eq!(store.remarks(), [Remark::CredentialsFrom(source.into())]);
    }
}

#[tokio::test]
async fn a_process_is_found_in_either_file_and_split_as_a_shell_would() {
    let rig = Rig::new(3600);
    let cat = rig.process("mine");
    for (variable, heading) in [
        ("AWS_CONFIG_FILE", "profile  \"my work\""),
        ("AWS_SHARED_CREDENTIALS_FILE", "my work"),
    ] {
        for command in [
            format!("{cat} # from the vault"),
            format!("sh -c 'true \"#\"; {cat}'"),
            format!("sh -c \"{cat}\" ; from the vault"),
            format!("sh -c {}", cat.replace(' ', "\\ ")),
        ] {
            let file = format!("[{heading}]\ncredential_process = {command}\n");
            let file = rig.file("profiles", &file);
            let store = rig.open(&[(variable, &file), ("AWS_DEFAULT_PROFILE", "my work")]);
            assert_eq!(rig.token_used(&store).await.unwrap(), "mine", "{command}");
        }
    }
}

fn role(name: &str, source: &str) -> String {
    format!("[profile {name}]\nrole_arn = arn:aws:iam::123456789012:role/{name}\n{source}\n")
}

#[tokio::test]
async fn a_role_is_assumed_from_every_kind_of_source() {
    let rig = Rig::new(3600);
    let (token, container) = (rig.file("token", "pod-token"), rig.container_uri());
    let keys = "aws_access_key_id = base-key\naws_secret_access_key = base-secret";
    let config = [
        format!("[profile keys]\n{keys}\n"),
        format!(
            "[profile helper]\ncredential_process = {}\n",
            rig.process("printed")
        ),
        role("web", &format!("web_identity_token_file = {token}")),
        role("a", "source_profile = keys"),
        role("b", "source_profile = helper"),
        role("c", &format!("source_profile = c\n{keys}")),
        role("h", "cli_pager =\n  source_profile = keys"),
        role("i", "s3 =\n  source_profile = keys"),
        role("d", "source_profile = a"),
        role("e", "source_profile = web"),
        role("f", "credential_source = EcsContainer"),
        role("g", "credential_source = Ec2InstanceMetadata"),
    ];
    let config = rig.file("config", &config.concat());
    for (name, assumed, token_used) in [
        ("a", &["a by base-key"][..], "token-1"),
        ("b", &["b by printed"], "token-1"),
        ("c", &["c by base-key"], "token-1"),
        ("h", &["h by base-key"], "token-1"),
        ("i", &["i by base-key"], "token-1"),
        ("d", &["a by base-key", "d by token-1"], "token-2"),
        ("e", &["e by token-1"], "token-2"),
        ("f", &["f by token-1"], "token-2"),
        ("g", &["g by token-1"], "token-2"),
    ] {
        rig.issuer.lock().issued = 0;
        let store = rig.open(&[
            ("AWS_CONFIG_FILE", &config),
            ("AWS_PROFILE", name),
            ("AWS_CONTAINER_CREDENTIALS_FULL_URI", &container),
            ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", &token),
            ("AWS_EC2_METADATA_DISABLED", ""),
        ]);
        assert_eq!(rig.token_used(&store).await.unwrap(), token_used, "{name}");
        assert_eq!(std::mem::take(&mut rig.issuer.lock().assumed), assumed);
    }
}

#[tokio::test]
async fn a_role_whose_source_is_the_environment_is_assumed_with_those_keys() {
    let rig = Rig::new(3600);
    let config = rig.file("config", &role("h", "credential_source = Environment"));
    let store = rig.open(&[
        ("AWS_CONFIG_FILE", &config),
        ("AWS_PROFILE", "h"),
        ("AWS_ACCESS_KEY_ID", "base-key"),
        ("AWS_SECRET_ACCESS_KEY", "base-secret"),
    ]);
    assert_eq!(rig.token_used(&store).await.unwrap(), "token-1");
    assert_eq!(rig.issuer.lock().assumed, ["h by base-key"]);
}

#[tokio::test]
async fn a_faulty_profile_is_named_and_never_falls_back_on_the_containers_role() {
    let rig = Rig::new(3600);
    let (token, container) = (rig.file("token", "pod-token"), rig.container_uri());
    let config = [
        profile("unprefixed", SECRET_KEY),
        "[profile half]\naws_secret_access_key = x\n".into(),
        "[profile roleless]\nsource_profile = half\n".into(),
        "[profile quote]\ncredential_process = cat 'x\n".into(),
        "[profile bare]\nregion = eu-west-1\n".into(),
        "[profile unfinished]\nsso_account_id = 1\nsso_role_name = r\n".into(),
        role("guarded", "source_profile = half\nmfa_serial = phone"),
        role("alone", ""),
        role("lost", "source_profile = gone"),
        role("empty", "source_profile = bare"),
        role("ping", "source_profile = pong"),
        role("pong", "source_profile = ping"),
        role("odd", "credential_source = Lambda"),
        role("keyless", "credential_source = Environment"),
    ];
    let config = rig.file("config", &config.concat());
    for (name, cause) in [
        ("typo", "profile typo does not exist"),
        ("unprefixed", "there is no [profile unprefixed] in"),
        ("half", "incomplete: set both aws_access_key_id"),
        ("roleless", "no role_arn"),
        ("quote", "process exited"),
        ("alone", "`source_profile` or `credential_source`"),
        ("lost", "`gone` was not defined"),
        ("empty", "`bare` did not contain credential"),
        ("ping", "infinite loop"),
        ("odd", "EcsContainer"),
        ("keyless", "none are set"),
        ("guarded", "MFA code"),
        ("unfinished", "sso_region"),
    ] {
        let env = rig.env(&[
            ("AWS_CONFIG_FILE", &config),
            ("AWS_PROFILE", name),
            ("AWS_CONTAINER_CREDENTIALS_FULL_URI", &container),
            ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", &token),
        ]);
        let outcome = async { open_with(STORE, env, BRISK)?.list("", None).await };
        assert_says(&refusal(outcome.await), &[cause]);
    }
    assert_eq!((rig.proxy.requests().len(), rig.mock.connections()), (0, 0));
}

#[tokio::test]
async fn a_profile_that_has_signed_in_to_sso_gets_its_role() {
    let rig = Rig::new(3600);
    let start = "https://sso.test/start";
    let name = ring::digest::digest(&ring::digest::SHA1_FOR_LEGACY_USE_ONLY, start.as_bytes());
    fs::create_dir_all(rig.dir.path().join(".aws/sso/cache")).unwrap();
    let token = r#"{"accessToken": "signed-in", "expiresAt": "2090-01-01T00:00:00Z"}"#;
    rig.file(&format!(".aws/sso/cache/{}.json", hex::encode(name)), token);
    let config = format!(
        "[default]\nsso_start_url = {start}\nsso_region = us-east-1\nsso_account_id = 1\n\
         sso_role_name = disks\n"
    );
    let config = rig.file("config", &config);
    let mock = format!("http://{}", rig.mock.address);
    let env = rig.env(&[
        ("AWS_CONFIG_FILE", &config),
        ("AWS_ENDPOINT_URL_SSO", &mock),
    ]);
    let store = rig.open_in(env, &Overrides::default());
    assert_eq!(rig.token_used(&store).await.unwrap(), "from-sso");
}

#[tokio::test]
async fn a_second_buckets_role_is_assumed_at_its_own_server_with_its_own_keys() {
    let rig = Rig::new(3600);
    let first = Server::start(None, |_, client: &mut dyn Write| {
        Message::response(403, "denied").send(client)
    });
    let config = format!(
        "{}[profile keys]\naws_access_key_id = base-key\naws_secret_access_key = base-secret\n\
         [services both]\ns3 =\n  endpoint_url = {}\nsts =\n  endpoint_url = http://{}\n",
        role("backup", "source_profile = keys\nservices = both"),
        rig.proxy.endpoint(),
        rig.mock.address
    );
    let config = rig.file("config", &config);
    let env = s3::env_for(&format!("http://{}", first.address));
    let overrides = Overrides {
        profile: Some("backup".into()),
        endpoint: None,
    };
    let store = rig.open_in(changed(env, &[("AWS_CONFIG_FILE", &config)]), &overrides);
    assert_eq!(rig.token_used(&store).await.unwrap(), "token-1");
    assert_eq!(rig.issuer.lock().assumed, ["backup by base-key"]);
    assert_eq!(first.connections(), 0);
}

#[tokio::test]
async fn a_service_that_is_down_is_an_outage_and_one_that_denies_is_a_refusal() {
    let rig = Rig::new(3600);
    let token = rig.file("token", "another pod's");
    let store = rig.open(&[
        ("AWS_WEB_IDENTITY_TOKEN_FILE", &token),
        ("AWS_ROLE_ARN", "arn:aws:iam::123456789012:role/disks"),
    ]);
    assert_says(&refusal(store.list("", None).await), &["web identity"]);
    rig.issuer.lock().down = true;
    assert_says(&outage(store.list("", None).await), &["web identity"]);
}

/// Moves the clock that schedules renewals, and not the one by which credentials expire.
async fn skip_ahead(seconds: u64) {
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(seconds)).await;
    tokio::time::resume();
}

#[tokio::test]
async fn a_role_is_renewed_before_it_expires_and_its_outage_is_ridden_out() {
    let rig = Rig::new(3600);
    let store = rig.instance_role();
    assert_eq!(rig.token_used(&store).await.unwrap(), "token-1");

    rig.issuer.lock().down = true;
    let connections = rig.mock.connections();
    skip_ahead(3400).await;
    while rig.mock.connections() == connections {
        assert_eq!(rig.token_used(&store).await.unwrap(), "token-1");
    }

    rig.issuer.lock().down = false;
    for _ in 0..5000 {
        skip_ahead(1).await;
        if rig.token_used(&store).await.unwrap() == "token-2" {
            return;
        }
    }
    panic!("the role was never renewed");
}

#[tokio::test]
async fn expired_or_revoked_credentials_are_replaced_at_once() {
    let rig = Rig::new(2);
    let store = rig.instance_role();
    rig.token_used(&store).await;
    rig.issuer.lock().lifetime_seconds = 3600;
    tokio::time::sleep(Duration::from_secs(3)).await;
    assert_eq!(rig.token_used(&store).await.unwrap(), "token-2");

    let revoked =
        |request: &Request| request.head.header("x-amz-security-token") == Some("token-2");
    let _rule = rig.proxy.inject(Fault::error(400, "ExpiredToken"), revoked);
    assert_eq!(rig.token_used(&store).await.unwrap(), "token-3");
}

#[tokio::test]
async fn a_broken_source_is_an_error_and_never_another_identity() {
    let rig = Rig::new(3600);
    let store = rig.open(&[
        ("AWS_WEB_IDENTITY_TOKEN_FILE", "/absent/token"),
        ("AWS_ROLE_ARN", "arn:aws:iam::123456789012:role/disks"),
        ("AWS_EC2_METADATA_DISABLED", "false"),
    ]);
    let outcome = store.list("", None).await;
    assert_says(&refusal(outcome), &["web identity", "/absent/token"]);
    let store = rig.open(&[
        ("AWS_ROLE_ARN", "arn:aws:iam::123456789012:role/disks"),
        ("AWS_EC2_METADATA_DISABLED", "false"),
    ]);
    let outcome = store.list("", None).await;
    assert_says(&refusal(outcome), &["without AWS_WEB_IDENTITY_TOKEN_FILE"]);
    assert_eq!(rig.mock.connections(), 0);
}

#[tokio::test]
async fn what_a_failing_helper_prints_stays_out_of_the_error() {
    let rig = Rig::new(3600);
    for script in [
        "echo hunter2 >&2; exit 3",
        r#"echo '{"Version": "hunter2"}'"#,
    ] {
        let helper = rig.file("helper", script);
        let config = rig.file(
            "config",
            &format!("[default]\ncredential_process = sh {helper}\n"),
        );
        let store = rig.open(&[("AWS_CONFIG_FILE", &config)]);
        let message = store.list("", None).await.unwrap_err().to_string();
        assert!(message.contains("external process"), "{message}");
        assert!(!message.contains("hunter2"), "{message}");
    }
}
