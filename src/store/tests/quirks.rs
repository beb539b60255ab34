//! What real S3 servers and networks do, injected by a proxy before s3s-fs.

use std::time::{Instant, SystemTime};

use futures::StreamExt;

use super::http::Message;
use super::proxy::error_reply;
use super::*;

const CRC: &str = "x-amz-checksum-crc32";
/// Outlasts any run of refusals, without pausing.
const PATIENT: Patience = Patience {
    back_off: Duration::ZERO,
    busy: Duration::from_secs(120),
    ..BRISK
};

/// A store behind a proxy, whose key `k` holds `data`.
struct Rig {
    store: S3,
    proxy: Proxy,
    data: Bytes,
    _server: S3Server,
}

async fn rig() -> Rig {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    let (store, data) = (open(proxy.env()), noise(300_000));
    store.put("k", data.clone()).await.unwrap();
    proxy.clear_log();
    Rig {
        store,
        proxy,
        data,
        _server: server,
    }
}

impl Rig {
    async fn assert_reads_right(&self, store: &S3) {
        assert!(store.read("k", None).await.unwrap() == self.data);
        let part = store.read("k", Some(100_000..250_000)).await.unwrap();
        assert!(part == self.data[100_000..250_000]);
    }

    /// One call of each kind.
    async fn call_each(&self) -> Vec<Result<(), StoreError>> {
        let store = &self.store;
        vec![
            store.read("k", None).await.map(drop),
            store.read("k", Some(5000..6000)).await.map(drop),
            store.put("p", "x".into()).await,
            store.put_new("n", "x".into()).await,
            store.list("", None).await.map(drop),
            store.delete(&["p".into()]).await,
            store.delete(&["p".into(), "n".into()]).await,
        ]
    }
}

#[tokio::test]
async fn every_call_rides_out_passing_faults_and_reports_lasting_ones() {
    let rig = rig().await;
    let page = "<html>No route to /disks/k?X-Amz-Signature=abc</html>";
    for fault in [
        Fault::Disconnect,
        Fault::error(503, "SlowDown"),
        Fault::error(500, "InternalError"),
        Fault::error(429, "TooManyRequests"),
        Fault::Reply(Message::response(499, "")),
        Fault::error(409, "ConditionalRequestConflict"),
        Fault::error(400, "RequestTimeout"),
        Fault::error(200, "InternalError"),
        Fault::Reply(error_reply(200, "InternalError").with("etag", "\"1\"")),
        Fault::Reply(Message::response(200, page)),
        Fault::Reply(Message::response(502, page)),
    ] {
        let lasting = rig.proxy.inject(fault.clone(), |_| true);
        for outcome in rig.call_each().await {
            assert_says(&outage(outcome), &[STORE, &rig.proxy.endpoint()]);
        }
        drop(lasting);

        let seen = std::sync::atomic::AtomicUsize::new(0);
        let two_in_three =
            move |_: &Request| seen.fetch_add(1, std::sync::atomic::Ordering::SeqCst) % 3 < 2;
        let _passing = rig.proxy.inject(fault.clone(), two_in_three);
        assert_eq!(rig.call_each().await, vec![Ok(()); 7], "{fault:?}");
        rig.assert_reads_right(&rig.store).await;
    }
}

#[tokio::test]
async fn every_header_is_signed_and_no_url_holds_a_secret() {
    let mut rig = rig().await;
    rig.store = open(changed(rig.proxy.env(), &[("AWS_SESSION_TOKEN", "t0ken")]));
    assert_eq!(rig.call_each().await, vec![Ok(()); 7]);
    for Request { head, .. } in rig.proxy.requests() {
        let target = head.target().to_lowercase();
        assert!(!target.contains("x-amz-") && !target.contains("t0ken"));
        let authorization = head.header("authorization").unwrap();
        let (_, signed) = authorization.split_once("SignedHeaders=").unwrap();
        let signed = Vec::from_iter(signed.split(',').next().unwrap().split(';'));
        let mut sent = Vec::from_iter(head.headers.iter().map(|(name, _)| name.as_str()));
        sent.retain(|name| !["authorization", "user-agent"].contains(name));
        sent.sort_unstable();
        assert_eq!(sent, signed);
    }

    let echo = "<Error><Code>InvalidRequest</Code><Message>Bad: Signature=f00d, \
                x-amz-security-token:t0ken X-Amz-Security-Token: t0ken</Message></Error>";
    let _rule = (rig.proxy).inject(Fault::Reply(Message::response(400, echo)), |_| true);
    let message = refusal(rig.store.read("k", None).await);
    assert!(!message.contains("f00d") && !message.contains("t0ken"));
}

#[tokio::test]
async fn a_busy_server_is_waited_for_however_often_it_refuses_or_hangs_up() {
    let rig = rig().await;
    let store = open_with(STORE, rig.proxy.env(), PATIENT).unwrap();
    for (status, code) in [
        (503, "SlowDown"),
        (503, "ServiceUnavailable"),
        (429, "TooManyRequests"),
        (400, "KMS.ThrottlingException"),
    ] {
        for which in [Request::is_put, Request::is_get] {
            let refusals = (rig.proxy).inject_times(20, Fault::error(status, code), which);
            let hang_ups = rig.proxy.inject_times(20, Fault::Disconnect, which);
            store.put("p", "x".into()).await.unwrap();
            assert_eq!(store.read("p", None).await.unwrap(), "x");
            assert_eq!((refusals.hits(), hang_ups.hits()), (20, 20));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn after_a_run_of_refusals_few_writes_are_sent_at_once_and_reads_go_on() {
    let rig = rig().await;
    let store = open_with(STORE, rig.proxy.env(), PATIENT).unwrap();
    let _busy = (rig.proxy).inject_times(10, Fault::error(503, "SlowDown"), Request::is_put);
    store.put("p", "x".into()).await.unwrap();

    let held = rig.proxy.stall(Request::is_put);
    let puts = Vec::from_iter((0..20).map(|n| {
        let store = store.clone();
        tokio::spawn(async move { store.put(&format!("p{n}"), "x".into()).await })
    }));
    held.wait_for_hits(2);
    rig.assert_reads_right(&store).await;
    assert_eq!(held.hits(), 2);
    drop(held);
    for put in puts {
        put.await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn a_denial_or_a_bare_404_is_never_a_missing_key() {
    let rig = rig().await;
    for (fault, advice) in [
        (Fault::error(403, "AccessDenied"), "s3:ListBucket"),
        (Fault::error(404, "NoSuchBucket"), "bucket does not exist"),
        (Fault::Reply(Message::response(404, "")), "AWS_ENDPOINT_URL"),
        (Fault::Reply(Message::response(302, "")), "AWS_REGION"),
    ] {
        let rule = rig.proxy.inject(fault, |_| true);
        for outcome in rig.call_each().await {
            assert_says(&refusal(outcome), &[advice]);
        }
        assert_eq!(rule.hits(), 7, "a refusal is not tried again");
    }
}

#[tokio::test]
async fn a_request_to_wait_is_honoured() {
    let rig = rig().await;
    let slow_down = Fault::Reply(error_reply(503, "SlowDown").with("retry-after", 1));
    let _rule = rig.proxy.inject_times(1, slow_down, |_| true);
    let start = Instant::now();
    rig.assert_reads_right(&rig.store).await;
    assert!(start.elapsed() >= Duration::from_secs(1));
}

#[tokio::test]
async fn a_create_whose_first_try_landed_finds_its_own_object() {
    let rig = rig().await;
    let _rule = rig.proxy.inject_times(1, Fault::LoseReply, Request::is_put);
    let outcome = rig.store.put_new("n", "mine".into()).await;
    assert_eq!(outcome, Err(StoreError::AlreadyExists("n".into())));
    assert_eq!(rig.store.read("n", None).await.unwrap(), "mine");
}

#[tokio::test]
async fn a_refusal_of_create_only_writes_is_told_apart() {
    let rig = rig().await;
    let in_words = "<Error><Code>InvalidArgument</Code>\
                    <Message>Unsupported header 'If-None-Match'</Message></Error>";
    for fault in [
        Fault::error(501, "NotImplemented"),
        Fault::Reply(Message::response(400, in_words)),
    ] {
        let _rule = rig.proxy.inject(fault, Request::is_create_only);
        let store = open(rig.proxy.env());
        let outcome = store.put_new("n", Bytes::new()).await;
        assert!(matches!(outcome, Err(StoreError::Unsupported(_))));
        store.put("n", Bytes::new()).await.unwrap();
        assert!(!store.remarks().contains(&Remark::NeedsMd5));
    }
}

#[tokio::test]
async fn a_server_that_ignores_ranges_still_gives_the_right_bytes() {
    let rig = rig().await;
    let _rule = rig.proxy.inject(Fault::IgnoreHeader("range"), |_| true);
    rig.assert_reads_right(&rig.store).await;
    let beyond = rig.store.read("k", Some(400_000..400_001)).await;
    assert_eq!(beyond.unwrap(), "");
    assert!(rig.store.remarks().contains(&Remark::IgnoresRanges));
}

#[tokio::test]
async fn the_wrong_range_is_never_delivered() {
    let rig = rig().await;
    let later = Message::response(206, "abcd").with("content-range", "bytes 8-11/300000");
    for fault in [Fault::Reply(later), Fault::HideHeader("content-range")] {
        let _rule = rig.proxy.inject(fault, Request::is_get);
        let outcome = rig.store.read("k", Some(4..8)).await;
        assert_says(&outage(outcome), &["wrong range"]);
    }
}

#[tokio::test]
async fn a_cut_body_resumes_where_it_stopped() {
    let rig = rig().await;
    let rule = rig.proxy.inject(Fault::CutBody(20_000), Request::is_get);
    rig.assert_reads_right(&rig.store).await;
    assert_eq!(rule.hits(), 15 + 8);
    drop(rule);
    let _rule = rig.proxy.inject(Fault::CutBody(0), Request::is_get);
    outage(rig.store.read("k", Some(1..9)).await);
}

#[tokio::test]
async fn a_resumed_body_never_mixes_two_versions() {
    let rig = rig().await;
    let _rule = (rig.proxy).inject_times(1, Fault::CutBody(20_000), Request::is_get);
    let mut body = rig.store.get("k", None).await.unwrap();
    body.next().await.unwrap().unwrap();
    rig.store.put("k", noise(300_001)).await.unwrap();
    let last = body.collect::<Vec<_>>().await.pop().unwrap();
    assert_says(&outage(last), &["changed while it was read"]);
}

#[tokio::test]
async fn silence_times_out_but_a_slow_body_does_not() {
    let rig = rig().await;
    let idle = Duration::from_millis(500);
    let store = open_with(STORE, rig.proxy.env(), Patience { idle, ..BRISK }).unwrap();
    for fault in [Fault::Stall, Fault::StallBody(1000)] {
        let _held = rig.proxy.inject_times(1, fault, Request::is_get);
        rig.assert_reads_right(&store).await;
    }
    let held = rig.proxy.inject_times(1, Fault::Stall, Request::is_put);
    store.put("k", rig.data.clone()).await.unwrap();
    assert_eq!(held.hits(), 1);

    // Paused time cannot run a socket, so the margin is wide: 4 s in all, against a limit of 3 s.
    let idle = Duration::from_secs(3);
    let store = open_with(STORE, rig.proxy.env(), Patience { idle, ..BRISK }).unwrap();
    let trickle = Fault::Trickle(40, Duration::from_millis(100));
    let slow = rig.proxy.inject(trickle, Request::is_get);
    assert!(store.read("k", None).await.unwrap() == rig.data);
    assert_eq!(slow.hits(), 1);
}

#[tokio::test]
async fn a_list_that_is_cut_off_is_never_taken_for_a_short_one() {
    let rig = rig().await;
    let entry = "<Contents><Key>store/k</Key><Size>1</Size></Contents>";
    for body in [
        format!("<ListBucketResult>{entry}"),
        format!("<ListBucketResult><IsTruncated>true</IsTruncated>{entry}</ListBucketResult>"),
        format!(
            "<ListBucketResult><NextContinuationToken>same</NextContinuationToken>{entry}\
             </ListBucketResult>"
        ),
        format!("<ListBucketResult><NextMarker>store/k</NextMarker>{entry}</ListBucketResult>"),
        format!("<ListBucketResult><MaxKeys>1</MaxKeys>{entry}</ListBucketResult>"),
        format!(
            "<ListBucketResult>{}</ListBucketResult>",
            entry.repeat(1000)
        ),
        String::new(),
    ] {
        let reply = Fault::Reply(Message::response(200, body));
        let _rule = rig.proxy.inject(reply, Request::is_list);
        outage(rig.store.list("", None).await);
    }
}

#[tokio::test]
async fn a_list_whose_tokens_go_in_a_circle_ends_with_an_error() {
    let rig = rig().await;
    let leads_to = |token: &str| {
        let next = format!("<NextContinuationToken>{token}</NextContinuationToken>");
        let page = format!("<ListBucketResult>{next}</ListBucketResult>");
        Fault::Reply(Message::response(200, page))
    };
    let from_one = |request: &Request| request.head.target().contains("token=one");
    let _second = rig.proxy.inject(leads_to("two"), from_one);
    let _others = rig.proxy.inject(leads_to("one"), Request::is_list);
    assert_says(&outage(rig.store.list("", None).await), &["repeats a page"]);
}

#[tokio::test]
async fn an_empty_page_in_another_namespace_does_not_end_a_list() {
    let rig = rig().await;
    let page = "<ListBucketResult xmlns='http://doc.s3.amazonaws.com/2006-03-01'>\
                <IsTruncated>true</IsTruncated>\
                <NextContinuationToken>store/a</NextContinuationToken>\
                <Contents><Key>store/folder/</Key><Size>0</Size></Contents></ListBucketResult>";
    let reply = Fault::Reply(Message::response(200, page));
    let _rule = rig.proxy.inject_times(1, reply, Request::is_list);
    assert_eq!(keys(&rig.store, "", None).await, ["k"]);
    let second = &rig.proxy.requests()[1].head;
    assert!(second.target().contains("continuation-token=store%2Fa"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_list_of_ids_is_fetched_in_parts_at_once_and_loses_no_key() {
    let server = S3Server::start();
    let proxy = Proxy::start(&server);
    // More than a page starts with one digit, and some names are no ids, or are split points.
    let ids = (0..2200u128).map(|n| format!("{:032x}", [0xc, 0xe][n as usize / 1100] << 124 | n));
    let mut names = Vec::from_iter(ids.chain(["d", "e", "f", "f0", "zebra"].map(String::from)));
    names.sort();
    let folder = server.objects_dir().join("ids");
    std::fs::create_dir_all(&folder).unwrap();
    for name in &names {
        std::fs::write(folder.join(name), "").unwrap();
    }

    let held = proxy.stall(|request| request.head.target().contains("start-after"));
    let store = open(proxy.env());
    let listed = tokio::spawn(async move { keys(&store, "ids/", None).await });
    held.wait_for_hits(3);
    drop(held);
    let expected = names.iter().map(|name| format!("ids/{name}"));
    assert!(listed.await.unwrap().into_iter().eq(expected));
}

#[tokio::test]
async fn a_multi_delete_fails_key_by_key() {
    let rig = rig().await;
    let doomed = ["other".to_owned(), "k".to_owned()];
    let fails_with = |code| {
        let body = format!(
            "<DeleteResult><Deleted><Key>store/other</Key></Deleted><Error><Key>store/k</Key>\
             <Code>{code}</Code><Message>No.</Message></Error></DeleteResult>"
        );
        (rig.proxy).inject_times(1, Fault::Reply(Message::response(200, body)), |_| true)
    };
    let _denied = fails_with("AccessDenied");
    let outcome = rig.store.delete(&doomed).await;
    assert_says(&refusal(outcome), &["store/k", "AccessDenied"]);

    let _passing = fails_with("InternalError");
    rig.store.delete(&doomed).await.unwrap();
    let requests = rig.proxy.requests();
    assert!(requests[2].bytes_up < requests[1].bytes_up);
    assert!(keys(&rig.store, "", None).await.is_empty());
}

#[tokio::test]
async fn without_multi_delete_keys_go_one_by_one() {
    let rig = rig().await;
    let _rule = (rig.proxy).inject(Fault::error(501, "NotImplemented"), |r| r.method == "POST");
    rig.store.delete(&["a".into(), "k".into()]).await.unwrap();
    assert!(keys(&rig.store, "", None).await.is_empty());
}

#[tokio::test]
async fn an_upload_damaged_on_the_way_is_sent_again_under_any_checksum() {
    let rig = rig().await;
    let has_crc = |request: &Request| request.head.header(CRC).is_some();
    let servers = [
        None,
        Some(Fault::HideHeader(CRC)),
        Some(Fault::error(400, "InvalidArgument")),
        Some(Fault::error(501, "NotImplemented")),
    ];
    for fault in servers {
        let takes_crc = fault.is_none();
        let _server = fault.map(|fault| rig.proxy.inject(fault, has_crc));
        let store = open(rig.proxy.env());
        store.put("first", "x".into()).await.unwrap();
        assert_eq!(store.remarks().contains(&Remark::NeedsMd5), !takes_crc);

        rig.proxy.clear_log();
        let _damage = (rig.proxy).inject_times(1, Fault::CorruptUpload, Request::is_put);
        store.put("k", rig.data.clone()).await.unwrap();
        let puts = rig.proxy.requests();
        assert_eq!(puts.len(), 2);
        assert_eq!(has_crc(&puts[1]), takes_crc);
        assert_eq!(puts[1].head.header("content-md5").is_none(), takes_crc);
        rig.assert_reads_right(&store).await;
    }
}

#[tokio::test]
async fn the_right_region_is_learned_once() {
    let rig = rig().await;
    let malformed = |detail: &str| {
        let code = "<Code>AuthorizationHeaderMalformed</Code>";
        Message::response(400, format!("<Error>{code}{detail}</Error>"))
    };
    for reply in [
        error_reply(301, "PermanentRedirect").with("x-amz-bucket-region", "eu-west-2"),
        malformed("<Region>eu-west-2</Region>"),
        malformed("<Message>the region 'us-east-1' is wrong; expecting 'eu-west-2'</Message>"),
    ] {
        let elsewhere = |request: &Request| !request.is_for_region("eu-west-2");
        let rule = rig.proxy.inject(Fault::Reply(reply), elsewhere);
        let store = open(rig.proxy.env());
        rig.assert_reads_right(&store).await;
        assert_eq!(rule.hits(), 1);
        let learned = Remark::OtherRegion("eu-west-2".into());
        assert!(store.remarks().contains(&learned));
    }
}

#[tokio::test]
async fn requests_are_signed_by_the_clock_of_the_server() {
    let rig = rig().await;
    // The proxy claims another time. The real server then refuses that, and is believed in turn.
    let hours = Duration::from_secs(3 * 3600);
    for claimed in [SystemTime::now() + hours, SystemTime::now() - hours] {
        rig.proxy.clear_log();
        let reply = error_reply(403, "RequestTimeTooSkewed");
        let reply = Fault::Reply(reply.with("date", httpdate::fmt_http_date(claimed)));
        let _rule = rig.proxy.inject_times(1, reply, |_| true);
        assert!(rig.store.read("k", None).await.unwrap() == rig.data);

        let hours_ahead = rig.proxy.requests().into_iter().map(|request| {
            let date = &request.head.header("x-amz-date").unwrap()[..15];
            let date = jiff::civil::DateTime::strptime("%Y%m%dT%H%M%S", date).unwrap();
            let signed = jiff::tz::Offset::UTC.to_timestamp(date).unwrap();
            (signed.duration_since(jiff::Timestamp::now()).as_secs_f64() / 3600.0).round()
        });
        let skew = if claimed > SystemTime::now() {
            3.0
        } else {
            -3.0
        };
        assert_eq!(hours_ahead.collect::<Vec<_>>(), [0.0, skew, 0.0]);
    }
}

#[tokio::test]
async fn calls_in_turn_share_connections() {
    let rig = rig().await;
    for _ in 0..20 {
        assert_eq!(rig.call_each().await, vec![Ok(()); 7]);
    }
    assert!(rig.proxy.connections() < 10, "{}", rig.proxy.connections());
}
