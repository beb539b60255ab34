//! Requests are billed, so their numbers stay within those that docs/buckets.md gives.

use crate::common::blk::Client;
use crate::common::host::{Host, random_bytes};
use crate::common::proxy::{Proxy, Request};
use crate::common::s3::S3Server;

#[test]
fn common_work_takes_no_more_requests_than_are_documented() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let mut host = Host::on_s3(proxy.env());
    host.start();
    let within = |work: &str, most: [usize; 2], run: &dyn Fn()| {
        proxy.clear_log();
        run();
        let dear = proxy.count(|request| request.is_put() || request.is_list());
        let cheap = proxy.count(Request::is_get);
        assert!(
            dear <= most[0] && cheap <= most[1],
            "{work}: {dear} and {cheap}"
        );
    };
    let run = |command: &str| drop(host.run(&command.split(' ').collect::<Vec<_>>()));

    // The first write to a store also gives it its identity.
    run("volume create first --size 1M");
    within("an import of one object", [12 + 1, 5], &|| {
        host.import("base", &random_bytes(1, 1 << 20))
    });
    within("create", [12, 5], &|| run("volume create web --from base"));
    within("attach", [20, 20], &|| run("attach web"));
    let socket = host.attach(&["web"]);
    within(
        "ten uploads, each with a sync",
        [1 + 10 * (2 + 3), 1 + 10 * (1 + 1)],
        &|| {
            let mut disk = Client::connect(&socket);
            for block in 0..10 {
                disk.write(block * 4096, &[1; 4096]);
                run("volume sync web");
            }
        },
    );
    within("snapshot", [6, 5], &|| run("snapshot create web@s"));
    within("detach", [10, 10], &|| run("detach web"));
}
