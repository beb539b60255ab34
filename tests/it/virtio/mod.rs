//! virtio-blk over vhost-user, through the daemon's sockets.

mod driver;
mod guest;
mod hypervisors;
mod identity;
mod limits;
mod locked_memory;
mod malformed;
mod migration;
mod reconnect;
mod recovery;
mod requests;

use std::path::PathBuf;

use crate::common::host::{Host, random_bytes, wait_until};
use crate::common::proxy::{Proxy, Request, Rule};
use crate::common::s3::S3Server;

const MIB: usize = 1 << 20;

/// A running host that serves the empty volume `disk`, and its socket.
fn serve_empty(size: &str) -> (Host, PathBuf) {
    let mut host = Host::new();
    host.run(&["volume", "create", "disk", "--size", size]);
    host.start();
    let socket = host.attach(&["disk"]);
    (host, socket)
}

/// Waits until `status` gives this as a volume's problem.
fn wait_for_problem(host: &Host, volume: &str, words: &str) {
    wait_until(words, || {
        let problem = &host.volume_status(volume)["problem"];
        problem.as_str().is_some_and(|text| text.contains(words))
    });
}

/// The volume `disk`, a clone of an image in S3 of which nothing is cached.
struct Remote {
    host: Host,
    socket: PathBuf,
    image: Vec<u8>,
    proxy: Proxy,
    server: S3Server,
}

impl Remote {
    /// Far enough from the start that reading there fetches nothing here.
    const COLD: usize = 20 * MIB;

    fn serve() -> Self {
        let server = S3Server::start();
        let proxy = Proxy::start(&server);
        let mut host = Host::on_s3(proxy.env());
        let image = random_bytes(1, 24 * MIB);
        host.import("image", &image);
        host.run(&["volume", "create", "disk", "--from", "image"]);
        host.start();
        Self {
            socket: host.attach(&["disk", "--preload", "off"]),
            host,
            image,
            proxy,
            server,
        }
    }

    /// Makes every miss wait until the rule is dropped.
    fn stall_misses(&self) -> Rule {
        self.proxy.stall(Request::is_get)
    }
}
