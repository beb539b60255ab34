//! Respells the AWS files as people write them, so that aws-config drops none of their settings.

use aws_runtime::env_config::file::EnvConfigFileKind as Kind;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::credentials::FETCH_TIMEOUT;

pub const DEFAULT: &str = "default";
/// The profile that holds the environment's keys, for the roles that are assumed with them.
pub const ENVIRONMENT_KEYS: &str = "foreblk:environment";
/// The keys that a block such as `s3 =` can set for one service. Any other key is a setting of the
/// whole profile, however it is indented.
const SERVICE_KEYS: [&str; 10] = [
    "endpoint_url",
    "region",
    "ca_bundle",
    "use_fips_endpoint",
    "use_dualstack_endpoint",
    "addressing_style",
    "sse",
    "sse_kms_key_id",
    "storage_class",
    "request_payer",
];

/// A key with no value, such as `s3 =`, while the lines that are indented under it follow.
struct Block {
    service: String,
    indentation: usize,
}

/// Respells indented keys, comments and profile names with spaces, and unquotes values. Each line
/// keeps its number.
///
/// aws-config keeps only the last of a profile's `s3 =` blocks. So `sse` in a block becomes
/// `s3.sse`, and the blocks merge key by key.
pub fn respell(text: &str, kind: Kind) -> String {
    let mut respelled = String::new();
    let mut in_services = false;
    let mut block: Option<Block> = None;
    for line in text.lines() {
        let indentation = line.chars().take_while(|c| c.is_whitespace()).count();
        let line = without_comment(line.trim());
        if let Some(section) = section_of(line) {
            block = None;
            in_services = section.split_whitespace().next() == Some("services");
            respelled += &heading(section, kind);
        } else if let Some((key, value)) = key_and_value(line) {
            block.take_if(|block| indentation <= block.indentation);
            respelled += &match &block {
                Some(_) if in_services => format!(" {}", property(&key, value)),
                Some(block) if SERVICE_KEYS.contains(&key.as_str()) => {
                    property(&format!("{}.{key}", block.service), value)
                }
                _ => match key_and_value(value) {
                    Some((inner, value)) if key == "s3" && !in_services => {
                        property(&format!("s3.{inner}"), value)
                    }
                    _ => property(&key, value),
                },
            };
            let may_open = block.is_none() && (in_services || may_name_service(&key));
            if value.is_empty() && (may_open || key == "s3") {
                block = Some(Block {
                    service: key,
                    indentation,
                });
            }
        } else {
            respelled += line;
        }
        respelled.push('\n');
    }
    respelled
}

/// Tells a service, such as `s3api`, from a setting that is left empty, such as `cli_pager`.
fn may_name_service(key: &str) -> bool {
    !key.contains(['_', '.']) && !["region", "output", "services", "sse"].contains(&key)
}

/// Finds a heading that is meant for a profile, but that the AWS tools do not take for it. Returns
/// its line number and its right spelling. `profile` is an [`identifier`].
pub fn misspelt_heading(text: &str, kind: Kind, profile: &str) -> Option<(usize, String)> {
    (1..).zip(text.lines()).find_map(|(number, line)| {
        let section = section_of(line.trim())?;
        let name = match section.split_once(char::is_whitespace) {
            Some((word, name)) if word.eq_ignore_ascii_case("profile") => unquoted(name),
            _ => unquoted(section),
        };
        let right = match kind {
            _ if profile == DEFAULT && name.eq_ignore_ascii_case(DEFAULT) => DEFAULT.to_owned(),
            _ if identifier(name) != profile => return None,
            Kind::Config => format!("profile {name}"),
            Kind::Credentials => name.to_owned(),
        };
        (heading(section, kind) != heading(&right, kind)).then_some((number, right))
    })
}

fn section_of(line: &str) -> Option<&str> {
    Some(line.strip_prefix('[')?.split_once(']')?.0.trim())
}

fn key_and_value(line: &str) -> Option<(String, &str)> {
    let (key, value) = line.split_once('=')?;
    Some((key.trim().to_ascii_lowercase(), value.trim()))
}

fn without_comment(line: &str) -> &str {
    let mut marks = line.match_indices(['#', ';']).map(|(at, _)| at);
    let start = marks.find(|&at| at == 0 || line[..at].ends_with(char::is_whitespace));
    line[..start.unwrap_or(line.len())].trim_end()
}

fn heading(section: &str, kind: Kind) -> String {
    let words = section.split_once(char::is_whitespace);
    let name = words.filter(|&(word, _)| word == "profile");
    match (kind, name.map(|(_, name)| identifier(name))) {
        // aws-config would ignore a `[default]` beside it.
        (_, Some(name)) if name == DEFAULT => format!("[{DEFAULT}]"),
        (Kind::Config, Some(name)) => format!("[profile {name}]"),
        (Kind::Config, None) => format!("[{section}]"),
        (Kind::Credentials, _) => format!("[{}]", identifier(section)),
    }
}

fn property(key: &str, value: &str) -> String {
    match key {
        "source_profile" => format!("{key} = {}", identifier(value)),
        // If aws-config saw the keys as variables, it would use them without assuming the role.
        "credential_source" if value.eq_ignore_ascii_case("environment") => {
            format!("source_profile = {ENVIRONMENT_KEYS}")
        }
        "credential_process" if !value.is_empty() => format!("{key} = {}", confined(value)),
        _ => format!("{key} = {}", unquoted(value)),
    }
}

/// aws-config gives a command to `sh`, and never stops one that hangs. It also quotes the command's
/// errors, which may hold a secret, and shares our standard input, which may be an image.
fn confined(command: &str) -> String {
    let seconds = FETCH_TIMEOUT.as_secs();
    let quoted = command.replace('\'', r"'\''");
    format!("exec timeout --foreground -s KILL {seconds} sh -c '{quoted}' </dev/null 2>/dev/null")
}

fn unquoted(text: &str) -> &str {
    text.trim().trim_matches(['"', '\''])
}

/// A profile's name, with the characters escaped that aws-config does not allow in one.
pub fn identifier(name: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(unquoted(name), ESCAPED).to_string()
}
