//! The reference pages name all that the binary accepts, and the package holds what it should.

use std::fs;

use super::*;
use crate::common::host::{repository, succeed};

/// The lines of one section of a help text that begin an entry.
fn entries<'a>(help: &'a str, heading: &str) -> impl Iterator<Item = &'a str> {
    let lines = help
        .lines()
        .skip_while(move |line| *line != heading)
        .skip(1);
    let section = lines.take_while(|line| line.is_empty() || line.starts_with(' '));
    section.filter(|line| !line.trim().is_empty() && !line.starts_with("       "))
}

fn flags(help: &str, heading: &str) -> Vec<String> {
    let flag = |line: &str| {
        line.split(' ')
            .find(|word| word.starts_with("--"))
            .map(str::to_owned)
    };
    entries(help, heading)
        .filter_map(flag)
        .filter(|flag| flag != "--help")
        .collect()
}

#[test]
fn commands_md_has_a_section_for_every_command_that_names_its_flags() {
    let host = Host::new();
    let page = fs::read_to_string(repository("docs/commands.md")).unwrap();
    let mut missing = flags(&host.run(&["-h"]), "Global options:");
    assert!(missing.contains(&"--store".to_owned()));
    missing.retain(|flag| !page.contains(flag));

    let (mut pending, mut checked) = (vec![Vec::<String>::new()], 0);
    while let Some(command) = pending.pop() {
        let help = succeed(host.command(&[]).args(&command).arg("-h"));
        let children =
            entries(&help, "Commands:").filter_map(|line| line.split_whitespace().next());
        let children: Vec<_> = children.filter(|name| *name != "help").collect();
        pending.extend(
            children
                .iter()
                .map(|&name| [&command[..], &[name.to_owned()]].concat()),
        );
        if !children.is_empty() {
            continue;
        }
        let name = command.join(" ");
        let heading = format!("\n### {name}\n");
        let Some((_, rest)) = page.split_once(&heading) else {
            missing.push(name);
            continue;
        };
        let section = rest.split("\n#").next().unwrap();
        let flags = flags(&help, "Options:");
        checked += flags.len();
        let absent = flags.iter().filter(|flag| !section.contains(*flag));
        missing.extend(absent.map(|flag| format!("{name} {flag}")));
    }
    assert!(missing.is_empty(), "docs/commands.md lacks {missing:#?}");
    assert!(checked > 30, "the help's layout has changed");
}

#[test]
fn configuration_md_names_every_key() {
    let host = Host::new();
    let page = fs::read_to_string(repository("docs/configuration.md")).unwrap();
    host.configure("no-such-key = 1");
    let message = host.fail(&["status"]);
    let known = message.split_once("expected one of").unwrap().1;
    let keys: Vec<_> = known.split('`').skip(1).step_by(2).collect();
    assert!(keys.contains(&"cache-size"), "{message}");
    let missing: Vec<_> = keys
        .iter()
        .filter(|key| !page.contains(&format!("`{key}`")))
        .collect();
    assert!(
        missing.is_empty(),
        "docs/configuration.md lacks {missing:?}"
    );
}

#[test]
fn the_package_holds_a_sound_unit_settings_apparmor_rule_completions_and_manual() {
    let host = Host::new();
    let package = succeed(
        host.program(repository("packaging/build-deb"))
            .env("DPKG_DEB_COMPRESSOR_LEVEL", "1")
            .args([BINARY, "."]),
    );
    succeed(
        host.program("dpkg-deb")
            .args(["--extract", &package, "root"]),
    );
    let config = ["--config", "root/etc/foreblk/config.toml", "image", "list"];
    succeed(host.program(host.path("root/usr/bin/foreblk")).args(config));

    let read = |path: &str| fs::read_to_string(host.path("root/usr").join(path)).unwrap();
    let unit = read("lib/systemd/system/foreblk.service").replace("/usr/bin/foreblk", BINARY);
    fs::write(host.path("foreblk.service"), unit).unwrap();
    let verify = "systemd-analyze verify --man=no ./foreblk.service 2>&1";
    let complaints = succeed(host.program("sh").args(["-c", verify]));
    assert!(!complaints.contains("foreblk.service"), "{complaints}");

    // libvirt's template for a guest's profile must compile with our rule in it.
    let apparmor = "cp -r /etc/apparmor.d . && cp -r root/etc/apparmor.d . &&
        parse() { /sbin/apparmor_parser --skip-kernel-load --skip-cache --base apparmor.d \"$@\"; } &&
        parse apparmor.d/libvirt/TEMPLATE.qemu && parse --preprocess apparmor.d/libvirt/TEMPLATE.qemu";
    let profile = succeed(host.program("sh").args(["-c", apparmor]));
    let settings = fs::read_to_string(host.path("root/etc/foreblk/config.toml")).unwrap();
    let settings: toml::Table = settings.parse().unwrap();
    let rule = format!("{}/*.sock rw,", settings["socket-dir"].as_str().unwrap());
    assert!(profile.lines().any(|line| line == rule), "{profile}");

    let complete = "source root/usr/share/bash-completion/completions/foreblk; \
        COMP_WORDS=(foreblk att); COMP_CWORD=1; _foreblk foreblk att foreblk; echo $COMPREPLY";
    assert_eq!(
        succeed(host.program("bash").args(["-c", complete])),
        "attach"
    );
    let manual = succeed(
        host.program("zcat")
            .arg("root/usr/share/man/man1/foreblk-attach.1.gz"),
    );
    assert!(manual.contains("hydrate"), "{manual}");
}
