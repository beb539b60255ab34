//! The chosen profile in `~/.aws/config` and `~/.aws/credentials`, which aws-config parses.
//!
//! aws-config takes a file that it cannot read, or a profile that it cannot find, for an empty one.
//! That would silently change the server or the identity, so both are errors here.

use std::borrow::Cow;
use std::collections::HashMap;
use std::path::{Path, PathBuf};

use aws_config::profile::ProfileSet;
use aws_runtime::env_config::EnvConfigValue;
use aws_runtime::env_config::file::{EnvConfigFileKind as Kind, EnvConfigFiles};
use aws_types::os_shim_internal::{Env, Fs};
use futures::executor::block_on;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::credentials::FETCH_TIMEOUT;
use super::environment::Environment;
use super::failure::{causes, printable};
use crate::util::text;

const DEFAULT: &str = "default";
/// The profile that holds the environment's keys, for the roles that are assumed with them.
pub const ENVIRONMENT_KEYS: &str = "foreblk:environment";

pub struct Profile {
    /// As its user writes it.
    pub name: String,
    /// All the profiles, with this one selected.
    pub set: ProfileSet,
    /// The text that they were parsed from.
    pub files: EnvConfigFiles,
}

impl Profile {
    pub fn load(environment: &Environment) -> Result<Self, String> {
        let name = environment.get("AWS_PROFILE").unwrap_or(DEFAULT);
        let config = path(environment, "AWS_CONFIG_FILE", "config");
        let credentials = path(environment, "AWS_SHARED_CREDENTIALS_FILE", "credentials");
        let files = EnvConfigFiles::builder()
            .with_contents(Kind::Config, read(&config, Kind::Config)?)
            .with_contents(Kind::Credentials, read(&credentials, Kind::Credentials)?)
            .with_contents(Kind::Credentials, environment_keys(environment))
            .build();
        let set = parse(&Fs::real(), &files, name)?;
        if name != DEFAULT && set.get_profile(set.selected_profile()).is_none() {
            return Err(format!(
                "the profile {name} does not exist: there is no [profile {name}] in {}, and no \
                 [{name}] in {}",
                config.display(),
                credentials.display()
            ));
        }
        Ok(Self {
            name: name.to_owned(),
            set,
            files,
        })
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.set.get(key).filter(|value| !value.is_empty())
    }

    /// A key in the block that is indented under `s3 =`.
    pub fn nested_for_s3(&self, key: &str) -> Option<&str> {
        let mut pairs = self.get("s3")?.lines().filter_map(|l| l.split_once('='));
        let (_, value) = pairs.find(|(name, _)| name.trim() == key)?;
        Some(value.trim()).filter(|value| !value.is_empty())
    }

    /// A key under `s3 =`, or else beside it, so that a lost indentation does not drop a setting.
    pub fn for_s3(&self, key: &str) -> Option<&str> {
        self.nested_for_s3(key).or(self.get(key))
    }

    /// The endpoint of a service, from the profile's `services` section or else the profile itself.
    pub fn endpoint(&self, service: &str) -> Option<String> {
        let setting = EnvConfigValue::new().profile("endpoint_url");
        let no_variables = Env::from_slice(&[]);
        let found = (setting.service_id(service)).load(&no_variables, Some(&self.set));
        found.map(|(url, _)| url.into_owned())
    }
}

fn path(environment: &Environment, variable: &str, usual_name: &str) -> PathBuf {
    let usual = || PathBuf::from("~/.aws").join(usual_name);
    let path = environment.get(variable).map_or_else(usual, PathBuf::from);
    match (path.strip_prefix("~"), &environment.home) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path,
    }
}

/// The text of a file in aws-config's dialect. A file that does not exist is empty.
fn read(path: &Path, kind: Kind) -> Result<String, String> {
    if !path.exists() {
        return Ok(String::new());
    }
    let shown = path.display().to_string();
    let text = text::read_file(path).map_err(|error| format!("cannot read {shown}: {error}"))?;
    let text = in_sdk_dialect(&text, kind);
    // A syntax error names its file only if aws-config reads that file by name.
    let by_name = EnvConfigFiles::builder().with_file(kind, &shown).build();
    let fs = Fs::from_map(HashMap::from([(shown, text.clone())]));
    parse(&fs, &by_name, DEFAULT)?;
    Ok(text)
}

fn parse(fs: &Fs, files: &EnvConfigFiles, name: &str) -> Result<ProfileSet, String> {
    let no_variables = Env::from_slice(&[]);
    let selected = Some(Cow::Owned(identifier(name)));
    // The text is in memory, so this never waits.
    let loaded = block_on(aws_config::profile::load(
        fs,
        &no_variables,
        files,
        selected,
    ));
    loaded.map_err(|error| printable(&causes(&error)))
}

fn environment_keys(environment: &Environment) -> String {
    let variables = [
        "AWS_ACCESS_KEY_ID",
        "AWS_SECRET_ACCESS_KEY",
        "AWS_SESSION_TOKEN",
    ];
    let line = |name| Some(format!("{name} = {}\n", environment.get(name)?));
    let lines = String::from_iter(variables.into_iter().filter_map(line));
    format!("[{ENVIRONMENT_KEYS}]\n{lines}")
}

/// Respells what the AWS CLI reads and aws-config would refuse or drop: indented keys and comments,
/// and profile names with spaces. It also unquotes values. Each line keeps its number.
fn in_sdk_dialect(text: &str, kind: Kind) -> String {
    let mut respelled = String::new();
    // The indentation of a key such as `s3 =`, while the lines of its block follow.
    let mut block = None;
    for line in text.lines() {
        let indentation = line.chars().take_while(|c| c.is_whitespace()).count();
        let line = without_comment(line.trim());
        if let Some((section, _)) = line.strip_prefix('[').and_then(|l| l.split_once(']')) {
            block = None;
            respelled += &heading(section, kind);
        } else if let Some((key, value)) = line.split_once('=') {
            if block.is_some_and(|outer| indentation > outer) {
                respelled.push(' ');
            } else {
                block = value.is_empty().then_some(indentation);
            }
            respelled += &property(&key.trim().to_ascii_lowercase(), value.trim());
        } else {
            respelled += line;
        }
        respelled.push('\n');
    }
    respelled
}

fn without_comment(line: &str) -> &str {
    let mut marks = line.match_indices(['#', ';']).map(|(at, _)| at);
    let start = marks.find(|&at| at == 0 || line[..at].ends_with(char::is_whitespace));
    line[..start.unwrap_or(line.len())].trim_end()
}

fn heading(section: &str, kind: Kind) -> String {
    let section = section.trim();
    match (kind, section.strip_prefix("profile ").map(identifier)) {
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
fn identifier(name: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(unquoted(name), ESCAPED).to_string()
}
