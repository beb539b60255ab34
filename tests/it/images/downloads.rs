//! Servers that encode, redirect, and are busy.

use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::*;
use crate::common::http::{Message, Server};

fn serve(answer: impl Fn(&Message) -> Message + Send + Sync + 'static) -> Server {
    Server::start(None, move |request: Message, to: &mut dyn Write| {
        answer(&request).send(to)
    })
}

fn url(server: &Server, path: &str) -> String {
    format!("http://{}/{path}", server.address)
}

#[test]
fn a_content_encoding_is_undone_before_the_digest() {
    let (host, disk) = host_with_disk();
    shell(
        &host,
        "xz -1k disk.raw; gzip -k disk.raw disk.raw.xz; zstd -q disk.raw",
    );
    let mut zlib = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::fast());
    zlib.write_all(&disk).unwrap();
    fs::write(host.path("zlib"), zlib.finish().unwrap()).unwrap();
    let folder = host.path("");
    let server = serve(move |request| {
        let (encoding, file) = request.target()[1..].split_once('/').unwrap();
        let file = fs::read(folder.join(file)).unwrap();
        Message::response(200, file).with("content-encoding", encoding)
    });
    for (path, published) in [
        ("gzip/disk.raw.gz", "disk.raw"),
        ("gzip/disk.raw.xz.gz", "disk.raw.xz"),
        ("zstd/disk.raw.zst", "disk.raw"),
        ("deflate/zlib", "disk.raw"),
        ("x-gzip/disk.raw.gz", "disk.raw.gz"),
        ("aws-chunked/disk.raw", "disk.raw"),
    ] {
        let (url, sum) = (url(&server, path), digest(&host, 256, published));
        refuse_import(&host, &[&url, "--sha256", &"0".repeat(64)], "--sha256 says");
        host.run(&["image", "import", &url, "a", "--sha256", &sum]);
        assert_holds(&host, "a", &disk);
        host.run(&["image", "rm", "a"]);
    }
    refuse_import(&host, &[&url(&server, "br/zlib")], "Content-Encoding br");
}

/// Its redirector sends each request to another mirror. A mirror's tag is its number, it wants a
/// password, and it hangs up after a megabyte. With `expire`, each serves once, under one tag.
fn mirrors(file: Vec<u8>, expire: bool) -> Server {
    let (redirects, served) = (AtomicUsize::new(0), AtomicUsize::new(0));
    Server::start(None, move |request: Message, to: &mut dyn Write| {
        let Ok(mirror) = request.target()[1..].parse::<usize>() else {
            let next = format!("/{}", redirects.fetch_add(1, SeqCst));
            return Message::response(302, "").with("location", next).send(to);
        };
        let expired = expire && served.fetch_max(mirror + 1, SeqCst) > mirror;
        if expired || request.header("authorization") != Some("Basic dTpwQA==") {
            return Message::response(403, "").send(to);
        }
        let tag = format!("\"{}\"", if expire { 0 } else { mirror });
        send_a_megabyte(&file, &request, &tag, &tag, to)
    })
}

/// Answers with a part of `file`, which is tagged `tag`, and hangs up. Only `resumable` gets a range.
fn send_a_megabyte(
    file: &[u8],
    request: &Message,
    tag: &str,
    resumable: &str,
    to: &mut dyn Write,
) -> io::Result<()> {
    let range = request.header("range");
    let range = range.filter(|_| request.header("if-range") == Some(resumable));
    let response = match range.map(|range| range[6..range.len() - 1].parse::<usize>().unwrap()) {
        Some(from) => Message::response(206, &file[from..]).with(
            "content-range",
            format!("bytes {from}-{}/{}", file.len() - 1, file.len()),
        ),
        None => Message::response(200, file).with("etag", tag),
    };
    to.write_all(&response.head())?;
    to.write_all(&response.body[..response.body.len().min(MIB)])?;
    Err(io::ErrorKind::ConnectionAborted.into())
}

#[test]
fn a_broken_download_is_resumed_only_if_the_file_is_the_same() {
    let (host, disk) = (Host::new(), random_bytes(3, 3 * MIB + 512));
    let [changed, same] = ["\"second\"", "\"first\""].map(|later| {
        let file = disk.clone();
        Server::start(None, move |request: Message, to: &mut dyn Write| {
            send_a_megabyte(&file, &request, "\"first\"", later, to)
        })
    });
    refuse_import(&host, &[&url(&changed, "")], "download stopped");
    host.run(&["image", "import", &url(&same, ""), "a"]);
    assert_holds(&host, "a", &disk);
}

#[test]
fn a_download_resumes_at_its_mirror_until_that_url_expires() {
    let (host, disk) = host_with_disk();
    for (name, expire) in [("lasting", false), ("expiring", true)] {
        let server = mirrors(disk.clone(), expire);
        let url = format!("http://u:p%40@{}/latest", server.address);
        host.run(&["image", "import", &url, name]);
        assert_holds(&host, name, &disk);
    }
}

#[test]
fn a_busy_server_is_asked_again_but_not_for_ever() {
    let (host, disk) = host_with_disk();
    let down = serve(|_| Message::response(503, "").with("retry-after", 0));
    refuse_import(&host, &[&url(&down, "")], "the server answered 503");
    let (requests, file) = (AtomicUsize::new(0), disk.clone());
    let busy = serve(move |_| match requests.fetch_add(1, SeqCst) {
        0 => Message::response(503, ""),
        1 => Message::response(429, ""),
        _ => Message::response(200, file.clone()),
    });
    host.run(&["image", "import", &url(&busy, ""), "a"]);
    assert_holds(&host, "a", &disk);
}
