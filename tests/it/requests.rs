//! Requests are billed, so their numbers stay within those that docs/buckets.md gives.

use crate::common::blk::Client;
use crate::common::host::{Host, random_bytes};
use crate::common::proxy::Proxy;
use crate::common::s3::S3Server;

#[test]
fn common_work_takes_no_more_requests_than_are_documented() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = Host::on_s3(proxy.env());
    host.start();
    let count = |work: &str, most: [usize; 2], ignored: &[&str], run: &dyn Fn()| {
        proxy.clear_log();
        run();
        let mut sent = proxy.requests();
        sent.retain(|it| !ignored.iter().any(|part| it.head.target().contains(part)));
        let dear = sent.iter().filter(|it| it.is_put() || it.is_list()).count();
        let cheap = sent.iter().filter(|it| it.is_get()).count();
        let sent = Vec::from_iter(sent.iter().map(|it| &it.head.first_line));
        assert!(
            dear <= most[0] && cheap <= most[1],
            "{work}: {dear} and {cheap}: {sent:#?}"
        );
    };
    let within = |work: &str, most, run: &dyn Fn()| count(work, most, &[], run);
    // An attachment goes on preloading and polling at times of its own.
    let background = ["learned", "images", "migration"];
    let run = |command: &str| drop(host.run(&command.split(' ').collect::<Vec<_>>()));

    // The first write to a store also gives it its identity.
    run("volume create first --size 1M");
    within("an import of one object", [12 + 1, 5], &|| {
        host.import("base", &random_bytes(1, 1 << 20))
    });
    within("create", [12, 5], &|| run("volume create web --from base"));
    within("attach", [20, 20], &|| run("attach web"));
    let socket = host.attach(&["web"]);
    count(
        "five uploads, too few to be merged, each with a sync",
        [1 + 5 * (2 + 3), 1 + 5 * (1 + 1)],
        &background,
        &|| {
            let mut disk = Client::connect(&socket);
            for block in 0..5 {
                disk.write(block * 4096, &[1; 4096]);
                run("volume sync web");
            }
        },
    );
    count("snapshot", [6, 5], &background, &|| {
        run("snapshot create web@s")
    });
    within("detach", [10, 10], &|| run("detach web"));
}
