//! Takes arbitrary bytes for all that a client sends, and checks that whatever is accepted is safe
//! to serve. The property test and the fuzz target both run this.

use super::wire::handshake::{MAX_CONTEXTS, negotiate};
use super::wire::request::{Command, HEADER_BYTES, Header};
use super::wire::{Export, MAX_PAYLOAD_BYTES, MetaContext, Session, reply};

/// The first byte chooses the export, and whether the handshake is skipped. Returns how many
/// requests were accepted.
pub fn client(bytes: &[u8]) -> usize {
    let Some((choice, mut input)) = bytes.split_first() else {
        return 0;
    };
    let export = Export {
        name: "disk".into(),
        size: if choice & 1 == 0 { 1 << 20 } else { 16 << 40 },
        read_only: choice & 2 != 0,
        sector_bytes: if choice & 4 == 0 { 512 } else { 4096 },
    };
    let bitmaps = || match choice & 8 {
        0 => Ok(('a'..='z').map(String::from).collect()),
        _ => Err("the store is down".to_owned()),
    };
    let session = match choice & 16 {
        0 => {
            negotiate(&mut input, std::io::sink(), &export, bitmaps, |_| Ok(())).unwrap_or_default()
        }
        _ => Some(Session {
            structured_replies: true,
            contexts: vec![MetaContext::Allocation],
        }),
    };
    session.map_or(0, |session| transmit(input, &export, &session))
}

fn transmit(mut input: &[u8], export: &Export, session: &Session) -> usize {
    let structured = session.structured_replies;
    assert!(session.contexts.len() <= MAX_CONTEXTS);
    assert!(structured || session.contexts.is_empty());
    let mut accepted = 0;
    while let Some((header, rest)) = input.split_first_chunk::<HEADER_BYTES>()
        && let Ok(header) = Header::parse(header)
        && !header.is_disconnect()
    {
        input = rest.get(header.payload_bytes()..).unwrap_or_default();
        let request = match header.check(export, session) {
            Ok(request) => request,
            Err(failure) => {
                assert!(reply::failure(header.cookie, structured, failure).len() >= 16);
                continue;
            }
        };
        accepted += 1;
        let (bytes, command) = (request.bytes.clone(), request.command);
        assert!(bytes.start <= bytes.end && bytes.end <= export.size);
        let length = bytes.end - bytes.start;
        let payload = if command == Command::Write { length } else { 0 };
        assert_eq!(header.payload_bytes() as u64, payload);
        assert!(!export.read_only || !matches!(command, Command::Write | Command::Zero));
        if matches!(command, Command::Read | Command::Write) {
            assert!(length <= MAX_PAYLOAD_BYTES.into());
        }
        if let Command::BlockStatus { .. } = command {
            let marked = [0..4096, 65536..1 << 20].into_iter();
            let extents: Vec<_> = reply::extents(bytes, marked, 1, 0).collect();
            let covered: u64 = extents.iter().map(|extent| u64::from(extent.0)).sum();
            assert!(covered == length && !extents.is_empty());
            assert!(!reply::block_status(request.cookie, &[extents]).is_empty());
        } else {
            assert!(reply::success(&request, structured, 0).len() >= 16);
        }
    }
    accepted
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    /// Selects a dirty bitmap, opens the export, and sends each command.
    fn conversation() -> Vec<u8> {
        let mut bytes = vec![0, 0, 0, 0, 3];
        let query = b"\0\0\0\0\0\0\0\x01\0\0\0\x13qemu:dirty-bitmap:a";
        for (option, data) in [(8u32, &[][..]), (9, query), (10, query), (7, &[0; 6])] {
            let fields = [option, data.len() as u32].map(u32::to_be_bytes);
            bytes.extend([b"IHAVEOPT", fields.as_flattened(), data].concat());
        }
        for (kind, length) in [(0, 9), (1, 4), (3, 0), (4, 9), (5, 9), (6, 9), (7, 9)] {
            bytes.extend([0x25, 0x60, 0x95, 0x13, 0, 0, 0, kind]);
            bytes.extend([0; 19]);
            bytes.push(length);
            bytes.extend(if kind == 1 { &b"data"[..] } else { &[] });
        }
        bytes
    }

    #[test]
    fn the_undamaged_conversation_is_accepted() {
        assert_eq!(client(&conversation()), 7);
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(4000))]
        #[test]
        fn a_damaged_conversation_is_refused_or_safe(
            damage in vec(any::<(prop::sample::Index, u8)>(), 1..6),
        ) {
            let mut bytes = conversation();
            for (at, byte) in damage {
                *at.get_mut(&mut bytes) = byte;
            }
            client(&bytes);
        }
    }
}
