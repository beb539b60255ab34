//! A command that means a bucket on one server never runs on its namesake on another.

use super::*;
use crate::common::host::{fail, succeed};
use crate::common::s3::SECRET_KEY;

/// A command whose endpoint is not the daemon's.
fn through(host: &Host, endpoint: &str, words: &str) -> std::process::Command {
    let mut command = host.command(&Vec::from_iter(words.split(' ')));
    command.env("AWS_ENDPOINT_URL", endpoint);
    command
}

fn has_markers(server: &S3Server) -> bool {
    !files_in(&server.objects_dir().join("doctor")).is_empty()
}

#[test]
fn commands_for_a_replica_on_another_server_leave_the_daemons_store_alone() {
    let (primary, second) = (S3Server::start(), S3Server::start());
    let (host, replica) = (started(Host::on_s3(primary.env())), second.endpoint());
    let (mut disk, mut history) = new_volume(&host, "web", MIB);
    history.scatter(&mut disk, 5);
    host.run(&["snapshot", "create", "web@s"]);
    host.run(&["volume", "create", "idle", "--size", "1M"]);
    let target = [host.store(), "--target-endpoint", &replica];
    host.run(&[&["replicate", "web"], &target[..]].concat());
    history.scatter(&mut disk, 5);

    for words in [
        "snapshot rm web@s",
        "volume resize web 2M",
        "detach web",
        "attach idle",
        "attach new --size 1M",
        "limit web --max-iops 1",
    ] {
        let refusal = fail(&mut through(&host, &replica, words));
        assert_says(&refusal, &[&primary.endpoint(), &replica, "--state-dir"]);
    }
    let with_password = replica.replace("//", &format!("//key:{SECRET_KEY}@"));
    let refusal = fail(&mut through(&host, &with_password, "detach web"));
    assert!(!refusal.contains(SECRET_KEY), "{refusal}");

    succeed(&mut through(&host, &replica, "export web replica.raw"));
    let exported = fs::read(host.path("replica.raw")).unwrap();
    assert_same(&exported, &history.after(5));
    let status = succeed(&mut through(&host, &replica, "status --json"));
    let status: Value = serde_json::from_str(&status).unwrap();
    let store = format!("{} at {}", host.store(), primary.endpoint());
    assert_eq!(status["store"], store);
    assert_eq!(status["volumes"].as_array().unwrap().len(), 1);
    assert_same(&host.export("web@s"), &history.after(5));
    assert_same(&host.export("web"), &history.now());
    assert!(!has_markers(&second));
}

#[test]
fn another_address_of_the_daemons_server_is_refused_only_if_it_cannot_be_told() {
    let server = S3Server::start();
    let (host, proxy) = (started(Host::on_s3(server.env())), Proxy::start(&server));
    let alias = proxy.endpoint();
    host.run(&["volume", "create", "web", "--size", "1M"]);
    for words in ["attach web", "snapshot create web@s", "snapshot rm web@s"] {
        succeed(&mut through(&host, &alias, words));
    }
    let read_only = proxy.inject(Fault::error(403, "AccessDenied"), Request::is_put);
    let refusal = fail(&mut through(&host, &alias, "detach web"));
    assert_says(&refusal, &[&server.endpoint(), &alias, "AWS_ENDPOINT_URL"]);
    drop(read_only);
    succeed(&mut through(&host, &alias, "detach web"));
    assert!(!has_markers(&server));
}

#[test]
fn a_command_with_no_endpoint_goes_by_the_buckets_name() {
    let server = S3Server::start();
    let host = started(Host::on_s3(server.env()));
    host.run(&["volume", "create", "web", "--size", "1M"]);
    // Neither of these commands opens the store.
    for words in ["attach web", "detach web"] {
        succeed(&mut through(&host, "", words));
    }
}
