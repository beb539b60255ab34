//! Servers that encode, redirect, and are busy.

use std::io::{self, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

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
    let arguments = [&url(&down, ""), "--retry-seconds", "1"];
    refuse_import(&host, &arguments, "the server answered 503");
    let (requests, file) = (AtomicUsize::new(0), disk.clone());
    let busy = serve(move |_| match requests.fetch_add(1, SeqCst) {
        0 => Message::response(503, ""),
        1 => Message::response(429, ""),
        _ => Message::response(200, file.clone()),
    });
    host.run(&["image", "import", &url(&busy, ""), "a"]);
    assert_holds(&host, "a", &disk);
}

fn hang_up() -> io::Result<()> {
    Err(io::ErrorKind::ConnectionAborted.into())
}

#[test]
fn a_connection_that_is_dropped_before_the_first_byte_is_made_again() {
    let (host, disk) = host_with_disk();
    let requests = AtomicUsize::new(0);
    // The response has no tag, so it could not be resumed.
    let response = Message::response(200, disk.clone());
    let server = Server::start(None, move |_, to: &mut dyn Write| {
        match requests.fetch_add(1, SeqCst) {
            0 => hang_up(),
            1 => to.write_all(&response.head()).and(hang_up()),
            _ => response.send(to),
        }
    });
    host.run(&["image", "import", &url(&server, ""), "a"]);
    assert_holds(&host, "a", &disk);
}

#[test]
fn a_hangup_in_the_tls_handshake_is_retried_and_a_wrong_address_is_not() {
    let host = Host::new();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let hangs_up = format!("https://{}/", listener.local_addr().unwrap());
    std::thread::spawn(move || listener.incoming().for_each(drop));
    refuse_import(&host, &[&hangs_up, "--retry-seconds", "1"], "trying again");

    // The port is ours, so that no other server can have it, but nothing listens on it.
    let silent = tokio::net::TcpSocket::new_v4().unwrap();
    silent.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let refuses = format!("http://{}/", silent.local_addr().unwrap());
    let not_http = Server::start(None, |_, to: &mut dyn Write| to.write_all(b"SSH-2.0\r\n"));
    for url in [refuses, url(&not_http, "")] {
        let said = host.fail(&["image", "import", &url, "a", "--retry-seconds", "1"]);
        assert!(!said.contains("trying again"), "{said}");
    }
}

#[test]
fn a_resumed_download_waits_as_long_as_the_server_asks() {
    let host = Host::new();
    let disk = random_bytes(3, MIB + 512);
    let times = Arc::new(Mutex::new(Vec::new()));
    // A date has whole seconds, so this one is more than a second ahead.
    let date = || httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(2));
    let server = Server::start(None, {
        let file = disk.clone();
        let times = Arc::clone(&times);
        move |request: Message, to: &mut dyn Write| {
            let mut times = times.lock();
            times.push(SystemTime::now());
            let busy = Message::response(503, "");
            match times.len() {
                2 => busy.with("retry-after", 1).send(to),
                3 => busy.with("retry-after", date()).send(to),
                _ => send_a_megabyte(&file, &request, "\"1\"", "\"1\"", to),
            }
        }
    });
    host.run(&["image", "import", &url(&server, ""), "a"]);
    assert_holds(&host, "a", &disk);
    let times = times.lock();
    assert_eq!(times.len(), 4);
    for pair in times[1..].windows(2) {
        assert!(pair[1] >= pair[0] + Duration::from_secs(1), "{times:?}");
    }
}

#[test]
fn an_outage_during_a_download_ends_it_only_after_the_retry_time() {
    let host = Host::new();
    let file = random_bytes(3, 2 * MIB);
    let server = Server::start(
        None,
        move |request: Message, to: &mut dyn Write| match request.header("range") {
            Some(_) => hang_up(),
            None => send_a_megabyte(&file, &request, "\"1\"", "\"1\"", to),
        },
    );
    let started = std::time::Instant::now();
    let arguments = [&url(&server, ""), "--retry-seconds", "1"];
    refuse_import(&host, &arguments, "download stopped after 1048576 bytes");
    assert!(started.elapsed() >= Duration::from_secs(1));
}

#[test]
fn a_wait_beyond_the_retry_time_fails_at_once_and_is_named() {
    let server = serve(|_| Message::response(429, "").with("retry-after", 3600));
    let url = url(&server, "");
    let said = Host::new().fail(&["image", "import", &url, "a", "--retry-seconds", "5"]);
    assert!(said.contains("a wait of 3600 s"), "{said}");
    assert!(!said.contains("trying again"), "{said}");
}

#[test]
fn a_servers_silence_counts_against_the_retry_time() {
    let response = Message::response(200, random_bytes(3, MIB)).with("etag", "\"1\"");
    // The server leaves the connection open after half of the file.
    let server = Server::start(None, move |_, to: &mut dyn Write| {
        to.write_all(&response.head())?;
        to.write_all(&random_bytes(3, MIB / 2))
    });
    let url = url(&server, "");
    let said = Host::new().fail(&["image", "import", &url, "a", "--retry-seconds", "1"]);
    assert!(said.contains("timed out"), "{said}");
    assert!(!said.contains("trying again"), "{said}");
}
