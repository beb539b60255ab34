//! An S3 bucket in memory, behind the fast link. The test servers walk the whole bucket for each
//! page of a list, so among this many keys they would be all that is measured.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io::Write;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::SystemTime;

use jiff::Timestamp;
use parking_lot::Mutex;

use crate::common::http::{Message, Server};
use crate::common::proxy::error_reply;
use crate::common::s3::BUCKET;
use crate::support::link::Speed;
use crate::support::pacing::{Emulator, Reply};

const PAGE_KEYS: usize = 1000;

#[derive(Default)]
pub struct Bucket {
    objects: Mutex<BTreeMap<String, (Vec<u8>, Timestamp)>>,
    /// `None` until a speed is set.
    emulator: Mutex<Option<Arc<Emulator>>>,
    pub requests: AtomicUsize,
    /// Makes `volume create` fail at its last step.
    pub refuses_manifests: AtomicBool,
}

impl Bucket {
    pub fn serve(self: &Arc<Self>) -> Server {
        let bucket = Arc::clone(self);
        Server::start(None, move |request: Message, to: &mut dyn Write| {
            let emulator = bucket.emulator.lock().clone();
            let paced = emulator.map(|emulator| Reply::to(&request, &emulator));
            bucket.requests.fetch_add(1, Relaxed);
            let date = httpdate::fmt_http_date(SystemTime::now());
            let reply = bucket.answer(request).with("date", date);
            match paced {
                Some(paced) => paced.send_message(&reply, to),
                None => reply.send(to),
            }
        })
    }

    pub fn set_speed(&self, speed: Speed) {
        *self.emulator.lock() = Some(Arc::new(Emulator::new(speed.link(), 0)));
    }

    pub fn insert(&self, key: String, data: Vec<u8>) {
        self.objects.lock().insert(key, (data, Timestamp::now()));
    }

    fn answer(&self, request: Message) -> Message {
        let (path, query) = (request.target().split_once('?')).unwrap_or((request.target(), ""));
        let key = path.trim_start_matches(&format!("/{BUCKET}/")).to_owned();
        let done = |body: Vec<u8>| Message::response(200, body).with("etag", "\"0\"");
        let mut objects = self.objects.lock();
        match request.method() {
            "GET" if key.is_empty() => done(page(&objects, query).into()),
            "GET" => match objects.get(&key) {
                Some((data, _)) => done(data.clone()),
                None => error_reply(404, "NoSuchKey"),
            },
            "PUT" if key.contains("/manifests/") && self.refuses_manifests.load(Relaxed) => {
                error_reply(403, "AccessDenied")
            }
            "PUT" if request.header("if-none-match").is_some() && objects.contains_key(&key) => {
                error_reply(412, "PreconditionFailed")
            }
            "PUT" => {
                objects.insert(key, (request.body, Timestamp::now()));
                done(Vec::new())
            }
            "DELETE" => {
                objects.remove(&key);
                Message::response(204, "")
            }
            _ => {
                let document = String::from_utf8(request.body).unwrap();
                for rest in document.split("<Key>").skip(1) {
                    objects.remove(rest.split_once('<').unwrap().0);
                }
                done("<DeleteResult></DeleteResult>".into())
            }
        }
    }
}

/// With the fields that Amazon S3 sends for each key.
fn page(objects: &BTreeMap<String, (Vec<u8>, Timestamp)>, query: &str) -> String {
    let query: BTreeMap<_, _> = url::form_urlencoded::parse(query.as_bytes()).collect();
    let prefix = &*query["prefix"];
    let start = match query.get("continuation-token").or(query.get("start-after")) {
        Some(after) => Bound::Excluded(&**after),
        None => Bound::Included(prefix),
    };
    let most = query
        .get("max-keys")
        .map_or(PAGE_KEYS, |n| n.parse().unwrap());
    let matching = objects.range::<str, _>((start, Bound::Unbounded));
    let mut matching = matching.take_while(|(key, _)| key.starts_with(prefix));
    let (mut page, mut last) = ("<ListBucketResult>".to_owned(), "");
    for (key, (data, modified)) in matching.by_ref().take(most) {
        let _ = write!(
            page,
            "<Contents><Key>{key}</Key><LastModified>{modified:.3}</LastModified>\
             <ETag>&quot;{:032}&quot;</ETag><Size>{}</Size>\
             <StorageClass>STANDARD</StorageClass></Contents>",
            0,
            data.len()
        );
        last = key;
    }
    if matching.next().is_some() {
        let _ = write!(
            page,
            "<IsTruncated>true</IsTruncated><NextContinuationToken>{last}</NextContinuationToken>"
        );
    }
    page + "</ListBucketResult>"
}
