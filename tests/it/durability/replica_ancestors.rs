//! What a replica descends from is copied into streams that others in the target may use or remove.

use super::*;

#[test]
fn a_clone_made_after_a_failover_is_not_copied_into_the_original_volume() {
    let (first, second) = (started_small(Host::new()), started_small(Host::new()));
    let (mut disk, mut history) = new_volume(&first, "web", MIB);
    history.fill(&mut disk);
    first.run(&["snapshot", "create", "web@shared"]);
    first.run(&["replicate", "web", second.store()]);
    let mut failed_over = history.fork();
    failed_over.scatter(&mut connect(&second, &["web"]), 10);
    second.run(&["snapshot", "create", "web@own"]);
    for name in ["shared", "own"] {
        second.run(&["volume", "create", name, "--from", &format!("web@{name}")]);
    }

    let refusal = second.output(&["replicate", "own", first.store()]);
    second.run(&["replicate", "shared", first.store()]);
    for name in ["web", "shared"] {
        assert_same(&first.export(name), &history.now());
    }
    assert!(!refusal.status.success());
    assert_says(&String::from_utf8_lossy(&refusal.stderr), &["failover"]);

    drop(disk);
    first.run(&["detach", "web"]);
    first.run(&["volume", "rm", "shared"]);
    first.run(&["snapshot", "rm", "web@shared"]);
    first.run(&["volume", "rm", "web"]);
    second.run(&["replicate", "own", first.store()]);
    assert_same(&first.export("own"), &failed_over.now());
}
