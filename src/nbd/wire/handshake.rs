//! The fixed newstyle handshake. A bad option gets an error, and the client may try another.

use std::io::{self, Read, Write};

use super::{Export, Fields, MAX_PAYLOAD_BYTES, MetaContext, Session, length_field, violation};

const OPTION_MAGIC: [u8; 8] = *b"IHAVEOPT";
const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
/// `NBD_FLAG_FIXED_NEWSTYLE` and `NBD_FLAG_NO_ZEROES`, which are the same bits for both sides.
const HANDSHAKE_FLAGS: u16 = 1 | NO_ZEROES;
const NO_ZEROES: u16 = 1 << 1;

const OPT_EXPORT_NAME: u32 = 1;
const OPT_ABORT: u32 = 2;
const OPT_LIST: u32 = 3;
const OPT_INFO: u32 = 6;
const OPT_GO: u32 = 7;
const OPT_STRUCTURED_REPLY: u32 = 8;
const OPT_LIST_META_CONTEXT: u32 = 9;
const OPT_SET_META_CONTEXT: u32 = 10;

const REP_ACK: u32 = 1;
const REP_SERVER: u32 = 2;
const REP_INFO: u32 = 3;
const REP_META_CONTEXT: u32 = 4;
const REP_ERR_UNSUP: u32 = 1 << 31 | 1;
const REP_ERR_POLICY: u32 = 1 << 31 | 2;
const REP_ERR_INVALID: u32 = 1 << 31 | 3;
const REP_ERR_UNKNOWN: u32 = 1 << 31 | 6;
const REP_ERR_TOO_BIG: u32 = 1 << 31 | 9;

const INFO_EXPORT: u16 = 0;
const INFO_NAME: u16 = 1;
const INFO_BLOCK_SIZE: u16 = 3;

const FLAG_HAS_FLAGS: u16 = 1;
const FLAG_READ_ONLY: u16 = 1 << 1;
const FLAG_SEND_FLUSH: u16 = 1 << 2;
const FLAG_SEND_FUA: u16 = 1 << 3;
const FLAG_SEND_TRIM: u16 = 1 << 5;
const FLAG_SEND_WRITE_ZEROES: u16 = 1 << 6;
const FLAG_SEND_DF: u16 = 1 << 7;
const FLAG_CAN_MULTI_CONN: u16 = 1 << 8;
const FLAG_SEND_CACHE: u16 = 1 << 10;
const FLAG_SEND_FAST_ZERO: u16 = 1 << 11;

/// An export whose name starts with this is the same disk, for a client that caches it.
pub const GUEST_EXPORT: &str = "guest:";

const ALLOCATION: &str = "base:allocation";
const DIRTY_BITMAP: &str = "qemu:dirty-bitmap:";

const MAX_OPTION_BYTES: u32 = 64 << 10;
/// Each dirty bitmap that is used keeps a snapshot's map in memory.
pub const MAX_CONTEXTS: usize = 8;
const PREFERRED_BLOCK_BYTES: u32 = 4096;

/// An error reply's type and message.
struct Refusal(u32, String);

impl Refusal {
    fn malformed() -> Self {
        Self(REP_ERR_INVALID, "the option is malformed".into())
    }
}

/// The type and data of each reply that comes before an option's acknowledgement.
type Answer = Result<Vec<(u32, Vec<u8>)>, Refusal>;

/// Negotiates until the client chooses the export, or gives up (`None`). It reads nothing beyond
/// that. `bitmaps` lists the dirty bitmaps, and is called only if the client asks about those.
/// `admit` is given the name of a guest's export as the client chooses it, and may refuse.
pub fn negotiate(
    mut input: impl Read,
    mut output: impl Write,
    export: &Export,
    bitmaps: impl FnMut() -> Result<Vec<String>, String>,
    mut admit: impl FnMut(&[u8]) -> Result<(), String>,
) -> io::Result<Option<Session>> {
    let flags = HANDSHAKE_FLAGS.to_be_bytes();
    output.write_all(&[&b"NBDMAGIC"[..], &OPTION_MAGIC, &flags].concat())?;
    let client_flags = u32::from_be_bytes(read_array(&mut input)?);
    if client_flags & !u32::from(HANDSHAKE_FLAGS) != 0 {
        return Err(violation("it is not an NBD client, or has unknown flags"));
    }
    let mut negotiation = Negotiation {
        export,
        bitmaps,
        session: Session::default(),
    };
    let mut choose = |name: &[u8]| {
        if name.starts_with(GUEST_EXPORT.as_bytes()) {
            admit(name).map_err(|cause| Refusal(REP_ERR_POLICY, cause))?;
        }
        Ok::<_, Refusal>(())
    };
    loop {
        let (option, data) = read_option(&mut input)?;
        if option == OPT_EXPORT_NAME {
            // This option has no way to report an error.
            if data.is_none_or(|name| {
                negotiation
                    .require_export(&name)
                    .and_then(|()| choose(&name))
                    .is_err()
            }) {
                return Err(violation("it asked for an export that is not here"));
            }
            let padding = match client_flags & u32::from(NO_ZEROES) {
                0 => &[0; 124][..],
                _ => &[],
            };
            output.write_all(&[&negotiation.size_and_flags(), padding].concat())?;
            return Ok(Some(negotiation.session));
        }
        let mut answer = negotiation.answer(option, data.as_deref());
        if option == OPT_GO && answer.is_ok() {
            let name = data.as_deref().and_then(|data| Fields(data).string());
            answer = choose(name.unwrap_or_default()).and(answer);
        }
        let accepted = answer.is_ok();
        output.write_all(&encode(option, answer))?;
        match option {
            OPT_GO if accepted => return Ok(Some(negotiation.session)),
            OPT_ABORT if accepted => return Ok(None),
            _ => {}
        }
    }
}

fn read_array<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}

/// An option and its data. Data that is too long is skipped, and given as `None`.
fn read_option(input: &mut impl Read) -> io::Result<(u32, Option<Vec<u8>>)> {
    if read_array(input)? != OPTION_MAGIC {
        return Err(violation("an option has the wrong magic number"));
    }
    let option = u32::from_be_bytes(read_array(input)?);
    let length = u32::from_be_bytes(read_array(input)?);
    if length > MAX_OPTION_BYTES {
        io::copy(&mut input.take(length.into()), &mut io::sink())?;
        return Ok((option, None));
    }
    let mut data = vec![0; length as usize];
    input.read_exact(&mut data)?;
    Ok((option, Some(data)))
}

fn encode(option: u32, answer: Answer) -> Vec<u8> {
    let (replies, last) = match answer {
        Ok(replies) => (replies, (REP_ACK, Vec::new())),
        Err(Refusal(kind, message)) => (Vec::new(), (kind, message.into_bytes())),
    };
    let mut out = Vec::new();
    for (kind, data) in replies.into_iter().chain([last]) {
        out.extend(REPLY_MAGIC.to_be_bytes());
        out.extend(option.to_be_bytes());
        out.extend(kind.to_be_bytes());
        out.extend(length_field(data.len()));
        out.extend(data);
    }
    out
}

/// Parses an export's name, and then a list that ends the option.
fn name_and_list<'a, T>(
    data: &'a [u8],
    count: impl Fn(&mut Fields<'a>) -> Option<u32>,
    item: impl Fn(&mut Fields<'a>) -> Option<T>,
) -> Result<(&'a [u8], Vec<T>), Refusal> {
    let mut fields = Fields(data);
    let mut parse = || {
        let name = fields.string()?;
        let items = (0..count(&mut fields)?).map(|_| item(&mut fields));
        Some((name, items.collect::<Option<_>>()?))
    };
    let parsed = parse();
    (parsed.filter(|_| fields.0.is_empty())).ok_or_else(Refusal::malformed)
}

impl MetaContext {
    fn name(&self) -> String {
        match self {
            Self::Allocation => ALLOCATION.to_owned(),
            Self::DirtyBitmap(snapshot) => format!("{DIRTY_BITMAP}{snapshot}"),
        }
    }
}

struct Negotiation<'a, F> {
    export: &'a Export,
    bitmaps: F,
    session: Session,
}

impl<F: FnMut() -> Result<Vec<String>, String>> Negotiation<'_, F> {
    fn answer(&mut self, option: u32, data: Option<&[u8]>) -> Answer {
        if option == OPT_SET_META_CONTEXT {
            // Even one that fails replaces the last.
            self.session.contexts.clear();
        }
        let data = data.ok_or_else(|| Refusal(REP_ERR_TOO_BIG, "the option is too long".into()));
        match option {
            OPT_ABORT => Ok(Vec::new()),
            OPT_LIST | OPT_STRUCTURED_REPLY if !matches!(data, Ok([])) => Err(Refusal::malformed()),
            OPT_LIST => {
                let name = self.export.name.as_bytes();
                let entry = [&length_field(name.len()), name].concat();
                Ok(vec![(REP_SERVER, entry)])
            }
            OPT_STRUCTURED_REPLY => {
                self.session.structured_replies = true;
                Ok(Vec::new())
            }
            OPT_INFO | OPT_GO => self.describe(data?),
            OPT_LIST_META_CONTEXT => self.list_contexts(data?),
            OPT_SET_META_CONTEXT => self.set_contexts(data?),
            _ => Err(Refusal(REP_ERR_UNSUP, "the option is not supported".into())),
        }
    }

    fn require_export(&self, name: &[u8]) -> Result<(), Refusal> {
        let ours = &self.export.name;
        if name.is_empty() || name == ours.as_bytes() || name.starts_with(GUEST_EXPORT.as_bytes()) {
            return Ok(());
        }
        let message = format!("this socket serves only {ours}; leave the export's name empty");
        Err(Refusal(REP_ERR_UNKNOWN, message))
    }

    fn size_and_flags(&self) -> Vec<u8> {
        let mut flags = FLAG_HAS_FLAGS | FLAG_SEND_FLUSH | FLAG_SEND_FUA;
        flags |= FLAG_CAN_MULTI_CONN | FLAG_SEND_CACHE;
        flags |= match self.export.read_only {
            true => FLAG_READ_ONLY,
            false => FLAG_SEND_TRIM | FLAG_SEND_WRITE_ZEROES | FLAG_SEND_FAST_ZERO,
        };
        if self.session.structured_replies {
            flags |= FLAG_SEND_DF;
        }
        [&self.export.size.to_be_bytes()[..], &flags.to_be_bytes()].concat()
    }

    fn describe(&self, data: &[u8]) -> Answer {
        let (name, asked) = name_and_list(data, |f| f.u16().map(u32::from), Fields::u16)?;
        self.require_export(name)?;
        // Any alignment is served. But clients assume sectors of 512 bytes, and the minimum is the
        // only field that can tell them otherwise.
        let minimum = match self.export.sector_bytes {
            512 => 1,
            larger => larger,
        };
        let sizes = [minimum, PREFERRED_BLOCK_BYTES, MAX_PAYLOAD_BYTES].map(u32::to_be_bytes);
        let info = |kind: u16, data: &[u8]| (REP_INFO, [&kind.to_be_bytes(), data].concat());
        let mut replies = vec![
            info(INFO_EXPORT, &self.size_and_flags()),
            info(INFO_BLOCK_SIZE, sizes.as_flattened()),
        ];
        if asked.contains(&INFO_NAME) {
            replies.push(info(INFO_NAME, self.export.name.as_bytes()));
        }
        Ok(replies)
    }

    fn queries<'a>(&self, data: &'a [u8]) -> Result<Vec<&'a [u8]>, Refusal> {
        let (name, queries) = name_and_list(data, Fields::u32, Fields::string)?;
        self.require_export(name).map(|()| queries)
    }

    /// The contexts that exist, less the dirty bitmaps unless they are `wanted`.
    fn contexts(&mut self, wanted: bool) -> Result<Vec<MetaContext>, Refusal> {
        let mut contexts = vec![MetaContext::Allocation];
        if wanted {
            let names = (self.bitmaps)().map_err(|cause| Refusal(REP_ERR_UNKNOWN, cause))?;
            contexts.extend(names.into_iter().map(MetaContext::DirtyBitmap));
        }
        Ok(contexts)
    }

    /// No query asks for all contexts, and one that ends in a colon for all that start with it.
    fn list_contexts(&mut self, data: &[u8]) -> Answer {
        let queries = self.queries(data)?;
        let all = queries.is_empty();
        let contexts = self.contexts(all || queries.iter().any(|q| q.starts_with(b"qemu:")))?;
        let is_asked = |name: &String| {
            let name = name.as_bytes();
            all || (queries.iter()).any(|&q| q == name || q.ends_with(b":") && name.starts_with(q))
        };
        let names = contexts.iter().map(MetaContext::name).filter(is_asked);
        Ok(names.map(|name| context_reply(0, &name)).collect())
    }

    fn set_contexts(&mut self, data: &[u8]) -> Answer {
        if !self.session.structured_replies {
            let message = "metadata contexts need structured replies";
            return Err(Refusal(REP_ERR_INVALID, message.into()));
        }
        let queries = self.queries(data)?;
        let is_bitmap = |query: &&[u8]| query.starts_with(DIRTY_BITMAP.as_bytes());
        let mut contexts = self.contexts(queries.iter().any(is_bitmap))?;
        contexts.retain(|context| queries.contains(&context.name().as_bytes()));
        if contexts.len() > MAX_CONTEXTS {
            let message = format!("a connection can select at most {MAX_CONTEXTS} contexts");
            return Err(Refusal(REP_ERR_TOO_BIG, message));
        }
        let replies = (0..).zip(&contexts);
        let replies = replies.map(|(id, context)| context_reply(id, &context.name()));
        let replies = replies.collect();
        self.session.contexts = contexts;
        Ok(replies)
    }
}

fn context_reply(id: u32, name: &str) -> (u32, Vec<u8>) {
    let data = [&id.to_be_bytes(), name.as_bytes()].concat();
    (REP_META_CONTEXT, data)
}
