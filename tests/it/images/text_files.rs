//! The configuration and the pool's log, as people type them and spreadsheets save them.

use super::*;

const SIMULATE: [&str; 5] = ["pool", "simulate", "log.csv", "--size", "2"];

/// Three requests: the second after five minutes, too soon for a standby, and the third a day later.
#[test]
fn a_spreadsheets_log_gives_the_same_result_as_the_plain_one() {
    let host = Host::new();
    let simulate = |log: &[u8]| {
        fs::write(host.path("log.csv"), log).unwrap();
        host.json(&SIMULATE)
    };
    let plain = simulate(b"0,a\n300,a\n86400,a\n");
    assert_eq!(plain["mfu"]["hits"], 1);
    assert_eq!(plain["mfu"]["misses"]["still_booting"], 1);
    for log in [
        &b"sep=;\r\ntime;image\r\n0;a,b\r\n300,5;a,b\r\n86400;a,b\r\n"[..],
        b"Requests\n\nExported by us, in March\ntime,image\n0,a\n300,a\ntime,image\n86400,a\n",
        b"Caf\xe9,,\ntime,image,user\n0,a,Ren\xe9\n300,a,Zo\xeb\n86400,a,Ren\xe9\n",
        b"Requests,\nZeit,Abbild\n0,a\n300,a\n86400,a\n",
        b"4 Mar 2026 09:35:00,a\n04-MAR-2026 9:40 AM,a\n5 March 2026 09:35 UTC,a\n",
        b"time;image\nMar 4, 2026;a\nWed, 04 Mar 2026 01:05:00 +0100;a\nMarch 5 2026 00:00 GMT;a",
        b"2026/03/04,a\n2026/03/04 0:05,a\n2026/3/5 00:00:00 UTC,a\n",
        b"2026/03/04 12:58 PM,a\n2026/03/04 1:03:00 pm,a\n2026/03/05 12:58,a\n",
        b"31.03.2026 23:58;a\n01.04.2026 00:03;a\n01.04.2026 23:58;a\n",
        b"0;a\n300;a\n86\xc2\xa0400;a\n",
        b"days,image\n46085,a\n46085.003472222,a\n46086,a\n",
    ] {
        assert_eq!(simulate(log), plain, "{}", log.escape_ascii());
    }
    let seconds = simulate(b"seconds,image\n46085,a\n46086,a\n46087,a\n");
    assert_eq!(seconds["mfu"]["misses"]["still_booting"], 2);
}

#[test]
fn an_ambiguous_log_is_refused_with_the_ambiguity() {
    let host = Host::new();
    for (log, cause) in [
        ("time,image\n46085.39,a\n46086,a\n", "day numbers"),
        ("03/04/2026 09:30,a\n", "the day or the month"),
        ("1,500;a\n", "could separate thousands"),
        ("noon,a\nnoon,b\n5,a\n", "the header, on line 1"),
    ] {
        fs::write(host.path("log.csv"), log).unwrap();
        host.refuse(&SIMULATE, cause);
    }
    for log in [&b"0,caf\xe9\n5,caf\xe8"[..], b"86\xa0400;a", b"0\0,\0a\0"] {
        fs::write(host.path("log.csv"), log).unwrap();
        host.refuse(&SIMULATE, "not UTF-8");
    }
}

#[test]
fn a_name_that_looks_misspelt_gets_a_warning() {
    let host = Host::new();
    let warning = |log| {
        fs::write(host.path("log.csv"), log).unwrap();
        String::from_utf8(host.output(&SIMULATE).stderr).unwrap()
    };
    assert_eq!(warning("0,web\n5,db\n"), "");
    assert!(warning("0,web\n5,Web.\n").contains("both `Web.` and `web`"));
    assert!(warning("0,web\n5,\x1b[1mweb\n").contains("named `\\u001b[1mweb`"));
}

#[test]
fn the_configuration_takes_any_case_and_quoted_numbers() {
    let mut host = Host::new();
    host.configure(
        "Log_Level = 'DEBUG'\nlog-format = 'Json'\nworkers = '4'\neviction = 'S3_FIFO'
         auto-train = 'False'\npredict.Models = 'no'
         [pool]\nsize = '4'\nmax_boots = '1'\npolicy = 'LRU'
         [pool.images.My_Image]\nmemory = '1G'\nready_text = '4'",
    );
    host.start();
    let first = host.log().lines().next().map(serde_json::from_str);
    let first: serde_json::Value = first.unwrap().unwrap();
    assert!(first["level"].is_string(), "{first}");
    host.stop();

    for (text, cause) in [
        ("\nstore =\u{a0}'a'", "no-break space"),
        ("store = \u{201c}a\u{201d}", "curly quotation marks"),
        ("workers = '0'", "nonzero"),
        ("workers = 'four'", "line 1: invalid type, expected"),
        ("log-level = 'LOUD'", "unknown variant `LOUD`"),
        ("log_level = 'warn'\nlog-level = 'info'", "set twice"),
        (
            "[pool]\nsize = '1'\n[pool.images.My_Image]\nmemory = '1G'",
            "[pool.images.My_Image]",
        ),
    ] {
        fs::write(host.path("bad.toml"), text).unwrap();
        host.refuse(&["pool", "run", "--config", "bad.toml"], cause);
    }
    fs::write(host.path("bad.toml"), b"\n# caf\xe9").unwrap();
    host.refuse(
        &["image", "list", "--config", "bad.toml"],
        "line 2 is not UTF-8",
    );
}
