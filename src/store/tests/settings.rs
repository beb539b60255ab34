//! Finding the server: addressing, TLS and mistakes in the settings.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::*;
use crate::store::s3::settings::Settings;
use crate::store::s3::tls;

#[tokio::test]
async fn the_bucket_goes_in_the_host_name_when_asked() {
    // moto takes the bucket from any host under `s3.localhost`, and checks no signature.
    let server = S3Server::moto();
    let proxy = Proxy::start(&server);
    open(proxy.env()).put("k", "by path".into()).await.unwrap();

    let dir = tempfile::tempdir().unwrap();
    let config = dir.path().join("config");
    let endpoint = proxy.endpoint().replace("127.0.0.1", "s3.localhost");
    let profile =
        format!("[default]\nendpoint_url = {endpoint}\ns3 =\n  addressing_style = virtual\n");
    fs::write(&config, profile).unwrap();
    let by_variable = [
        ("AWS_ENDPOINT_URL_S3", endpoint.as_str()),
        ("AWS_S3_ADDRESSING_STYLE", "virtual"),
    ];
    let by_profile = [
        ("AWS_CONFIG_FILE", config.to_str().unwrap()),
        ("AWS_ENDPOINT_URL", ""),
    ];
    for variables in [by_variable, by_profile] {
        proxy.clear_log();
        let store = open(changed(proxy.env(), &variables));
        // Before any request, which must not go to the default endpoint.
        assert!(store.describe().ends_with(&endpoint));
        assert_eq!(store.read("k", None).await.unwrap(), "by path");
        assert_eq!(keys(&store, "", None).await, ["k"]);
        let head = &proxy.requests()[0].head;
        assert!(
            head.header("host")
                .unwrap()
                .starts_with("disks.s3.localhost:")
        );
        assert_eq!(head.target(), "/store/k");
    }
}

/// Makes `ca.pem`, `s3.pem` that it signed, and `own.pem` that signs itself. The last two are for
/// 127.0.0.1, and the server shows the one of this name.
fn private_tls(dir: &Path, name: &str) -> Arc<rustls::ServerConfig> {
    for arguments in [
        "-subj /CN=ca -keyout ca.key -out ca.pem",
        "-subj /CN=s3 -keyout s3.key -out s3.pem -CA ca.pem -CAkey ca.key \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
        "-subj /CN=own -keyout own.key -out own.pem -addext subjectAltName=IP:127.0.0.1",
    ] {
        let made = Command::new("openssl")
            .args("req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256".split(' '))
            .args(arguments.split_whitespace())
            .current_dir(dir)
            .output()
            .expect("openssl is missing: tests/run installs it");
        assert!(made.status.success(), "{made:?}");
    }
    let certificate = CertificateDer::from_pem_file(dir.join(format!("{name}.pem"))).unwrap();
    let key = PrivateKeyDer::from_pem_file(dir.join(format!("{name}.key"))).unwrap();
    let config = rustls::ServerConfig::builder_with_provider(tls::provider().into());
    let config = config
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth();
    Arc::new(config.with_single_cert(vec![certificate], key).unwrap())
}

#[tokio::test]
async fn a_private_ca_or_a_servers_own_certificate_is_trusted_only_when_named() {
    let server = S3Server::start();
    for (shown, trusted, other) in [
        ("s3", "ca", "own"),
        ("s3", "s3", "own"),
        ("own", "own", "ca"),
    ] {
        let dir = tempfile::tempdir().unwrap();
        let proxy = Proxy::start_with_tls(&server, Some(private_tls(dir.path(), shown)));
        let trusting = |name: &str| {
            let bundle = dir.path().join(format!("{name}.pem"));
            let variables = [("AWS_CA_BUNDLE", bundle.to_str().unwrap())];
            open(changed(proxy.env(), &variables))
        };
        for store in [open(proxy.env()), trusting(other)] {
            let outcome = store.list("", None).await;
            assert_says(&refusal(outcome), &["certificate", "AWS_CA_BUNDLE"]);
        }
        let store = trusting(trusted);
        store.put("k", noise(500_000)).await.unwrap();
        assert!(store.read("k", None).await.unwrap() == noise(500_000));
    }
}

/// Loading settings sends no request.
fn settings_from(config: &str, variables: &[(&str, &str)]) -> Result<Settings, String> {
    let home = tempfile::tempdir().unwrap();
    fs::create_dir(home.path().join(".aws")).unwrap();
    fs::write(home.path().join(".aws/config"), config).unwrap();
    let variables = variables
        .iter()
        .map(|&(name, value)| (name.into(), value.into()));
    let environment = Environment::new(variables, Some(home.path().into()));
    Settings::load("disks".into(), &environment)
}

#[test]
fn no_layout_of_a_profile_drops_a_setting() {
    let endpoint = "endpoint_url = http://127.0.0.1:9";
    for config in [
        format!("[default]\ns3 =\n  {endpoint}\n  sse = AES256\n"),
        format!("[default]\ns3 =\n  {endpoint}\n  sse = \"AES256\"\n"),
        format!("[default]\ns3 =\n# ours\n  {endpoint}\n\n  ; required\n  sse = AES256 # too\n"),
        format!("[default]\ns3 = # ours\n\t{endpoint}\n#\tsse = aws:kms\n\tSSE=AES256\n"),
        format!("  [default]# ours\n  s3 =\n    sse = AES256\n  {endpoint}\n"),
        format!("[default]\noutput = json\n  {endpoint}\ns3 =\nsse = AES256\n"),
        format!("[default]\r\n{endpoint}\r\n[profile default]\r\ns3 =\r\n\u{a0}sse = AES256"),
        format!("[default]\ns3 =\n  {endpoint}\n  sse = AES256\ns3 =\n  max_queue_size = 9\n"),
        format!("[default]\ns3 =\n  {endpoint}\n[profile default]\ns3 =\n  sse = AES256\n"),
        format!("[default]\ns3.{endpoint}\ns3 = sse = AES256\n"),
        format!("[default]\ncli_pager =\n  {endpoint}\n  s3 =\n    sse = AES256\n"),
        format!("[default]\n{endpoint}\nsts =\n  {endpoint}9\n  s3 =\n    sse = AES256\n"),
        format!(
            "[default]\nservices = ours\nsse = AES256\n[services ours]\ns3 =\n  {endpoint} ; x"
        ),
    ] {
        let settings = settings_from(&config, &[]).unwrap();
        assert_eq!(settings.endpoint.unwrap().port(), Some(9), "{config}");
        let encrypts = ("x-amz-server-side-encryption", "AES256".to_owned());
        assert_eq!(settings.write_headers, [encrypts], "{config}");
    }
    for (config, cause) in [
        ("[default]\ns3 =\n  sse AES256\n", ".aws/config on line 3"),
        ("[Default]\nsse = AES256\n", "as [default]"),
        ("[default]\nservices = typo\n", "[services typo]"),
        ("[default]\nuse_fips_endpoint = yes\n", "true or false"),
    ] {
        assert_says(&settings_from(config, &[]).err().unwrap(), &[cause]);
    }
}

#[test]
fn amazons_host_follows_the_partition_and_the_choice_of_fips_and_dual_stack() {
    let fips = "use_fips_endpoint = true\n";
    let dual_stack = "s3 =\n  use_dualstack_endpoint = True\n";
    let both = format!("{fips}{dual_stack}");
    for (region, profile, host) in [
        ("us-east-1", "", "s3.us-east-1.amazonaws.com"),
        ("cn-north-1", "", "s3.cn-north-1.amazonaws.com.cn"),
        ("eusc-de-east-1", "", "s3.eusc-de-east-1.amazonaws.eu"),
        ("us-iso-east-1", "", "s3.us-iso-east-1.c2s.ic.gov"),
        ("us-gov-west-1", fips, "s3-fips.us-gov-west-1.amazonaws.com"),
        (
            "eu-west-1",
            dual_stack,
            "s3.dualstack.eu-west-1.amazonaws.com",
        ),
        (
            "us-west-2",
            &both,
            "s3-fips.dualstack.us-west-2.amazonaws.com",
        ),
    ] {
        let settings = settings_from(&format!("[default]\n{profile}"), &[]).unwrap();
        let bucket = settings.bucket_in(region).unwrap();
        assert_eq!(bucket.base_url().as_str(), format!("https://disks.{host}/"));
    }
    let variables = [("AWS_USE_FIPS_ENDPOINT", "false")];
    assert!(
        !settings_from(&format!("[default]\n{fips}"), &variables)
            .unwrap()
            .fips
    );
}

#[tokio::test]
async fn a_server_that_is_down_or_not_tls_is_named() {
    let server = S3Server::start();
    let https = server.endpoint().replace("http:", "https:");
    let outcome = open(s3::env_for(&https)).list("", None).await;
    assert_says(&refusal(outcome), &["does not speak TLS"]);

    // A port that is bound and not listening refuses connections, and is no one else's.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let endpoint = format!("http://{}", closed.local_addr().unwrap());
    let outcome = open(s3::env_for(&endpoint)).list("", None).await;
    assert_says(&outage(outcome), &[&endpoint, "cannot connect", "refused"]);
}

#[tokio::test]
async fn encryption_and_class_go_with_each_write_and_the_payer_with_every_request() {
    let (server, dir) = (S3Server::start(), tempfile::tempdir().unwrap());
    let proxy = Proxy::start(&server);
    let config = dir.path().join("config");
    let profile = "[profile default]\ns3 =\n  sse_kms_key_id = alias/disks\n  \
                   storage_class = STANDARD\n  request_payer = requester\n";
    fs::write(&config, profile).unwrap();
    let by_variables = [
        ("AWS_SERVER_SIDE_ENCRYPTION", "aws:kms"),
        ("AWS_SSE_KMS_KEY_ID", "alias/disks"),
        ("AWS_STORAGE_CLASS", "STANDARD"),
        ("AWS_REQUEST_PAYER", "requester"),
    ];
    let by_profile = [("AWS_CONFIG_FILE", config.to_str().unwrap())];
    for variables in [&by_variables[..], &by_profile] {
        proxy.clear_log();
        let store = open(changed(proxy.env(), variables));
        store.put("k", "data".into()).await.unwrap();
        store.put_new("n", "data".into()).await.unwrap();
        assert_eq!(store.read("k", None).await.unwrap(), "data");
        store.delete(&["k".into(), "n".into()]).await.unwrap();
        assert_eq!(proxy.count(Request::is_put), 2);
        for request in proxy.requests() {
            let head = &request.head;
            assert_eq!(head.header("x-amz-request-payer"), Some("requester"));
            for (name, value) in [
                ("x-amz-server-side-encryption", "aws:kms"),
                ("x-amz-server-side-encryption-aws-kms-key-id", "alias/disks"),
                ("x-amz-storage-class", "STANDARD"),
            ] {
                assert_eq!(head.header(name), request.is_put().then_some(value));
            }
        }
    }
    let at_odds = [("AWS_SERVER_SIDE_ENCRYPTION", "aes256"), by_variables[1]];
    let outcome = open_with(STORE, changed(proxy.env(), &at_odds), BRISK);
    assert_says(&refusal(outcome), &["takes no key"]);
}

/// Opening sends no request.
#[test]
fn a_bad_setting_is_named_when_the_store_is_opened() {
    for (variable, value, cause) in [
        ("AWS_ENDPOINT_URL", "localhost:9000", "starts with https://"),
        (
            "AWS_ENDPOINT_URL",
            "http://me:test-secret-key@localhost",
            "password",
        ),
        ("AWS_REGION", "eu west/1", "not a region"),
        ("AWS_S3_ADDRESSING_STYLE", "dns", "path, virtual or auto"),
        ("AWS_S3_ADDRESSING_STYLE", "virtual", "no host name"),
        ("AWS_CA_BUNDLE", "/absent.pem", "cannot read /absent.pem"),
        ("AWS_CA_BUNDLE", "/dev/null", "no PEM certificate"),
        ("AWS_SERVER_SIDE_ENCRYPTION", "kms", "aws:kms"),
        ("AWS_STORAGE_CLASS", "glacier", "until they are restored"),
        ("AWS_REQUEST_PAYER", "me", "requester"),
    ] {
        let env = changed(s3::env_for("http://127.0.0.1"), &[(variable, value)]);
        assert_says(&refusal(open_with(STORE, env, BRISK)), &[variable, cause]);
    }
}

#[test]
fn both_files_make_one_profile_and_no_part_of_it_is_skipped() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("credentials");
    let variables = [
        ("AWS_SHARED_CREDENTIALS_FILE", path.to_str().unwrap()),
        ("AWS_PROFILE", "w"),
    ];
    let refused = |config| settings_from(config, &variables).err().unwrap();
    assert_says(&refused("[profile w]"), &["AWS_SHARED_CREDENTIALS_FILE"]);

    fs::write(&path, "[w]\ns3 =\n  storage_class = STANDARD\n[base]\n").unwrap();
    let config = "[other]\n[profile W]\n[profile w]\ns3 =\n  sse = AES256\n";
    let settings = settings_from(config, &variables).unwrap();
    assert_eq!(settings.write_headers.len(), 2);
    for (config, right) in [
        ("\n[w]", "[profile w]"),
        ("\n[Profile w]", "[profile w]"),
        (
            "\n[base]\n[profile w]\nsource_profile = base",
            "[profile base]",
        ),
    ] {
        assert_says(&refused(config), &["line 2", right]);
    }

    std::os::unix::fs::symlink("absent", dir.path().join(".aws")).unwrap();
    let environment = Environment::new([], Some(dir.path().into()));
    let outcome = Settings::load("disks".into(), &environment);
    assert_says(&outcome.err().unwrap(), &["symbolic link"]);
}
