//! Work recorded in a real guest: a compile, git, Python imports and a database.
//!
//! These traces judge the models, so never tune on them. They are kept in `work/` beside the guest's
//! image, with the disk as the guest left it, and are recorded only if they are not there.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::json;

use crate::common::guest::{Firmware, Guest, debian_image_with};
use crate::support::boots::{boot_traced, to_csv};

const PACKAGES: &str = "g++,git,make,sqlite3,zlib1g-dev";

/// Makes the sources, the repository and the database. This is not recorded.
const PREPARE: [&str; 5] = [
    r#"mkdir /srv/build && cd /srv/build && cp /usr/share/doc/zlib1g-dev/examples/* . &&
    printf '#include <iostream>\n#include <map>\nint main() { std::map<int, int> m; std::cout << m[1]; }\n' >map.cc"#,
    "mkdir /srv/repo && cd /srv/repo && git init -q && git config core.compression 1 &&
    git config user.name guest && git config user.email guest@localhost &&
    (for tree in /usr/include/linux /usr/share/perl5 /usr/lib/python3/dist-packages/cloudinit; do
        cp -r $tree . && git add . && git commit -qm $tree || exit; done) &&
    git repack -qad --window=0 && sed -i '1s/^/ /' linux/[a-f]*.h && git commit -qam indent",
    "sqlite3 /srv/shop.db 'pragma journal_mode = off;
    create table orders (id integer primary key, customer, price, note);
    insert into orders select value, value * 7919 % 20011, value % 997, hex(randomblob(48)) || printf(\"%600d\", value)
    from generate_series(1, 150000); create index by_customer on orders (customer)'",
    "sync",
    "echo 3 >/proc/sys/vm/drop_caches",
];

/// In the order in which they run.
pub const WORKLOADS: [(&str, &str); 4] = [
    (
        "compile",
        "cd /srv/build && make -s LDLIBS=-lz zpipe minigzip gun map",
    ),
    (
        "git",
        "cd /srv/repo && git status -s && git log --stat | wc && git grep -c ioctl | wc &&
        git diff HEAD~2 | wc && git checkout -q HEAD~1",
    ),
    (
        "python",
        "python3 -c 'import asyncio, concurrent.futures, decimal, email.mime.text, http.server, logging.handlers,\
        multiprocessing, sqlite3, tarfile, unittest, xml.dom.minidom, jinja2, jsonschema, jwt, requests, yaml'",
    ),
    (
        "database",
        "sqlite3 /srv/shop.db 'select sum(price) from orders where customer between 500 and 520;
        select avg(price) from orders where id between 100000 and 130000;
        update orders set price = price + 1 where customer between 9000 and 9010'",
    ),
];

/// The folder that holds `disk.raw`, `boot.csv`, and a trace named after each workload.
pub fn recorded() -> PathBuf {
    let image = debian_image_with(PACKAGES);
    let folder = image.with_file_name("work");
    if !folder.exists() {
        eprintln!("recording work in {}", folder.display());
        let scratch = tempfile::tempdir_in(image.parent().unwrap()).unwrap();
        record(&image, scratch.path());
        fs::rename(scratch.keep(), &folder).unwrap();
    }
    folder
}

fn record(image: &Path, folder: &Path) {
    let (disk, log) = (folder.join("disk.raw"), folder.join("qemu.log"));
    let mut copy = Command::new("cp");
    copy.args(["--sparse=always", "--no-preserve=mode"]);
    assert!(copy.arg(image).arg(&disk).status().unwrap().success());

    let machine = Guest::debian(Firmware::SeaBios);
    let mut guest = boot_traced(machine, &disk, "cache=unsafe", &log);
    let mut kept = 0;
    let mut requests_since_last = || {
        let log = fs::read_to_string(&log).unwrap();
        let end = log.rfind('\n').unwrap() + 1;
        log[std::mem::replace(&mut kept, end)..end].to_owned()
    };
    let save = |name: &str, requests: String| {
        fs::write(folder.join(format!("{name}.csv")), to_csv(&requests)).unwrap();
    };
    save("boot", requests_since_last());
    for command in PREPARE {
        guest.run(&command.replace('\n', " "));
    }
    requests_since_last();
    for (name, command) in WORKLOADS {
        guest.run(&command.replace('\n', " "));
        save(name, requests_since_last());
    }
    guest.run("sync");
    guest.qmp("stop", json!({}));
    fs::remove_file(log).unwrap();
}
