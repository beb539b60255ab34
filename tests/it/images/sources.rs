//! Pipes, block devices and URLs.

use std::io;

use super::*;
use crate::common::http::{Message, Server};

#[test]
fn standard_input_takes_any_format_and_leaves_no_temporary_file() {
    let (host, disk) = host_with_disk();
    let script = "mkdir tmp; export TMPDIR=$PWD/tmp
        qemu-img convert -O qcow2 disk.raw disk.qcow2
        cat disk.qcow2 | $FOREBLK image import - piped
        zstd <disk.qcow2 | $FOREBLK image import - packed
        $FOREBLK image import - redirected <disk.qcow2
        $FOREBLK image import <(cat disk.raw) substituted
        rmdir tmp";
    shell(&host, script);
    for name in ["piped", "packed", "redirected", "substituted"] {
        assert_holds(&host, name, &disk);
    }
}

/// It needs root or sudo, for the loop device.
#[test]
fn a_block_device_is_imported_and_exported_to() {
    let (host, disk) = host_with_disk();
    let script = r#"root() { if ((EUID == 0)); then "$@"; else sudo -n "$@"; fi; }
        head -c 5M /dev/urandom >backing
        device=$(root losetup --find --show backing)
        trap 'root chown root $device; root losetup --detach $device' EXIT
        root chown $UID $device

        $FOREBLK image import $device noise
        $FOREBLK export noise noise.raw; cmp noise.raw backing
        $FOREBLK image import disk.raw sample
        $FOREBLK export sample $device; cmp -n $(stat -c %s disk.raw) disk.raw $device
        qemu-img convert -O qcow2 disk.raw disk.qcow2; dd if=disk.qcow2 of=$device conv=fsync
        $FOREBLK image import $device qcow2
        qemu-nbd --fork -f raw -k $PWD/nbd $device
        { ! $FOREBLK export sample $device; } 2>&1 | grep 'has locked it' || unnoticed=1
        nbdinfo --size "nbd+unix://?socket=$PWD/nbd"; [[ ! $unnoticed ]]
        until qemu-io -f raw -c quit $device; do sleep 0.01; done
        truncate -s 6M large; $FOREBLK image import large large
        ! $FOREBLK export large $device 2>&1"#;
    assert!(shell(&host, script).contains("the device has 5242880 bytes"));
    assert_holds(&host, "qcow2", &disk);
}

#[test]
fn a_url_is_followed_and_checked_against_its_digest() {
    let (host, disk) = host_with_disk();
    shell(
        &host,
        "qemu-img convert -O qcow2 disk.raw disk; xz -1 disk; gzip -k disk.raw",
    );
    let folder = host.path("");
    let server = Server::start(None, move |request: Message, to: &mut dyn io::Write| {
        let response = match request.target().strip_prefix("/files/") {
            Some(name) => Message::response(200, fs::read(folder.join(name))?),
            None => {
                Message::response(302, "").with("location", format!("/files{}", request.target()))
            }
        };
        response.send(to)
    });
    for file in ["disk.xz", "disk.raw", "disk.raw.gz"] {
        let url = format!("http://{}/{file}", server.address);
        let digest = digest(&host, 256, file);
        refuse_import(&host, &[&url, "--sha256", &"0".repeat(64)], &digest);
        refuse_import(&host, &[file, "--sha256", &"0".repeat(64)], &digest);
        for input in [&url, file] {
            host.run(&[
                "image",
                "import",
                input,
                "a",
                "--sha256",
                &digest.to_uppercase(),
            ]);
            assert_holds(&host, "a", &disk);
            host.run(&["image", "rm", "a"]);
        }
    }
    refuse_import(
        &host,
        &["disk.raw", "--sha256", "abc"],
        "64 hexadecimal digits",
    );
}

#[test]
fn an_https_url_needs_a_trusted_certificate() {
    use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
    let (mut host, disk) = host_with_disk();
    let script = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
        -subj /CN=test -addext subjectAltName=IP:127.0.0.1 \
        -addext basicConstraints=critical,CA:TRUE -keyout key.pem -out cert.pem";
    shell(&host, script);
    let certificate = CertificateDer::from_pem_file(host.path("cert.pem")).unwrap();
    let key = PrivateKeyDer::from_pem_file(host.path("key.pem")).unwrap();
    #[expect(deprecated, reason = "ring is the provider that the crate builds")]
    let provider = rustls::crypto::ring::default_provider();
    let tls = rustls::ServerConfig::builder_with_provider(provider.into());
    let tls = tls.with_safe_default_protocol_versions().unwrap();
    let tls = tls.with_no_client_auth();
    let tls = tls.with_single_cert(vec![certificate], key).unwrap();
    let response = Message::response(200, disk.clone());
    let server = Server::start(Some(tls.into()), move |_, to: &mut dyn io::Write| {
        response.send(to)
    });

    let url = format!("https://{}/disk", server.address);
    refuse_import(&host, &[&url], "certificate");
    host.set_env("SSL_CERT_FILE", host.path("cert.pem"));
    host.run(&["image", "import", &url, "a"]);
    assert_holds(&host, "a", &disk);
}

#[test]
fn a_failed_download_names_the_status_and_keeps_the_urls_secrets() {
    let host = Host::new();
    let server = Server::start(None, |_, to: &mut dyn io::Write| {
        Message::response(404, "").send(to)
    });
    let url = format!(
        "http://user:secret@{}/disk?signature=secret",
        server.address
    );
    let said = host.fail(&["image", "import", &url, "a"]);
    assert!(said.contains("404") && !said.contains("secret"), "{said}");
    assert_store_is_empty(&host);
}

#[test]
fn progress_is_drawn_on_a_terminal_only() {
    let (host, _) = host_with_disk();
    let on_terminal = "TERM=xterm script -qec '$FOREBLK --emulate-link 200ms,100MB/s image import disk.raw a' /dev/null";
    assert!(shell(&host, on_terminal).contains("importing ["));
    assert_eq!(
        host.output(&["image", "import", "disk.raw", "b"]).stderr,
        b""
    );
}

#[test]
fn a_sha512_is_checked_over_all_of_any_file() {
    let (host, disk) = host_with_disk();
    shell(
        &host,
        "tar -cf tar disk.raw; zip -q zip.zip disk.raw; (gzip <tar; echo signed) >signed",
    );
    for file in ["disk.raw", "tar", "zip.zip", "signed"] {
        let (sum, short) = (digest(&host, 512, file), digest(&host, 256, file));
        let wrong = [file, "--sha256", &short, "--sha512", &"0".repeat(128)];
        refuse_import(&host, &wrong, &format!("its SHA-512 is {sum}"));
        warnings(
            &host,
            &format!("{file} --sha512 \"$(sha512sum --tag {file})\""),
        );
        assert_holds(&host, "a", &disk);
        warnings(&host, &format!("<(cat {file}) --sha512 {sum}"));
        host.run(&["image", "rm", "a"]);
    }
    let short = digest(&host, 256, "tar");
    refuse_import(&host, &["tar", "--sha512", &short], "128 hexadecimal");
}

#[test]
fn a_file_whose_digest_matches_is_not_called_cut_off() {
    let (host, disk) = host_with_disk();
    let script = "head -c 2M disk.raw >short; gzip -k short
        qemu-img convert -O qcow2 disk.raw qcow2; truncate -s -100K qcow2; tar -czf tgz qcow2
        cp short.gz gz; truncate -s -9 gz";
    shell(&host, script);
    for file in ["qcow2", "tgz", "gz"] {
        let sum = digest(&host, 256, file);
        let said = host.fail(&["image", "import", file, "a", "--sha256", &sum]);
        assert!(said.contains("its digest matches"), "{said}");
        assert!(!said.contains("cut off"), "{said}");
    }
    let whole = digest(&host, 256, "disk.raw");
    refuse_import(&host, &["gz", "--sha256", &whole], "cut off");
    for file in ["short", "short.gz"] {
        refuse_import(&host, &[file, "--sha256", &whole], "--sha256 says");
        let sum = digest(&host, 256, file);
        let said = warnings(&host, &format!("{file} --sha256 {sum}"));
        assert!(said.contains(&format!("at least {}", disk.len())), "{said}");
        assert_holds(&host, "a", &disk[..2 * MIB]);
        host.run(&["image", "rm", "a"]);
    }
}
