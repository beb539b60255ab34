//! The chosen profile in `~/.aws/config` and `~/.aws/credentials`, which aws-config parses.
//!
//! aws-config takes a file that it cannot read, or a profile that it cannot find, for an empty one,
//! and skips a section with a misspelt heading. That would silently change the server, the
//! encryption or the identity, so all are errors here.

use std::borrow::Cow;
use std::collections::HashMap;
use std::path::{Path, PathBuf};

use aws_config::profile::{Profile as Section, ProfileSet};
use aws_runtime::env_config::EnvConfigValue;
use aws_runtime::env_config::file::{EnvConfigFileKind as Kind, EnvConfigFiles};
use aws_types::os_shim_internal::{Env, Fs};
use futures::executor::block_on;

use super::dialect::{self, DEFAULT, ENVIRONMENT_KEYS, identifier};
use super::environment::Environment;
use super::failure::{causes, printable};
use crate::util::text;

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
        let config = File::read(environment, Kind::Config)?;
        let credentials = File::read(environment, Kind::Credentials)?;
        let files = EnvConfigFiles::builder()
            .with_contents(Kind::Config, config.respelled()?)
            .with_contents(Kind::Credentials, credentials.respelled()?)
            .with_contents(Kind::Credentials, environment_keys(environment))
            .build();
        let set = parse(&Fs::real(), &files, name)?;
        if name != DEFAULT && set.get_profile(set.selected_profile()).is_none() {
            return Err(format!(
                "the profile {name} does not exist: there is no [profile {name}] in {}, and no \
                 [{name}] in {}",
                config.path.display(),
                credentials.path.display()
            ));
        }
        let profile = Self {
            name: name.to_owned(),
            set,
            files,
        };
        let sources = profile.role_chain().into_iter().skip(1).map(Section::name);
        for used in sources.chain([profile.set.selected_profile()]) {
            config.require_right_headings(used)?;
            credentials.require_right_headings(used)?;
        }
        Ok(profile)
    }

    /// The chosen profile, then its `source_profile`, and so on. A loop is followed once.
    pub fn role_chain(&self) -> Vec<&Section> {
        let mut chain: Vec<&Section> = Vec::new();
        let mut next = Some(self.set.selected_profile());
        while let Some(section) = next.and_then(|name| self.set.get_profile(name))
            && chain.iter().all(|seen| seen.name() != section.name())
        {
            // A source's own keys take precedence over its role.
            let is_base = !chain.is_empty() && section.get("aws_access_key_id").is_some();
            chain.push(section);
            next = section.get("source_profile").filter(|_| !is_base);
        }
        chain
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.set.get(key).filter(|value| !value.is_empty())
    }

    /// A key in the block that is indented under `s3 =`, or written as `s3.KEY`.
    pub fn nested_for_s3(&self, key: &str) -> Option<&str> {
        self.get(&format!("s3.{key}"))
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

/// The config file or the credentials file.
struct File {
    kind: Kind,
    path: PathBuf,
    text: String,
}

impl File {
    /// A file that does not exist is empty, unless a variable or a symbolic link points at it.
    fn read(environment: &Environment, kind: Kind) -> Result<Self, String> {
        let (variable, usual) = match kind {
            Kind::Config => ("AWS_CONFIG_FILE", "~/.aws/config"),
            Kind::Credentials => ("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials"),
        };
        let path = Path::new(environment.get(variable).unwrap_or(usual));
        let path = match (path.strip_prefix("~"), &environment.home) {
            (Ok(rest), Some(home)) => home.join(rest),
            _ => path.to_owned(),
        };
        let shown = path.display();
        let dangles = |path: &Path| path.is_symlink() && !path.exists();
        let text = if path.exists() {
            text::read_file(&path).map_err(|error| format!("cannot read {shown}: {error}"))?
        } else if environment.has(variable) {
            return Err(format!(
                "cannot find {shown}, which {variable} names; name /dev/null to use no file"
            ));
        } else if path.ancestors().take(2).any(dangles) {
            return Err(format!(
                "cannot read {shown}: a symbolic link to it has no target"
            ));
        } else {
            String::new()
        };
        Ok(Self { kind, path, text })
    }

    /// The text in aws-config's dialect.
    fn respelled(&self) -> Result<String, String> {
        let shown = self.path.display().to_string();
        let text = dialect::respell(&self.text, self.kind);
        // A syntax error names its file only if aws-config reads that file by name.
        let by_name = EnvConfigFiles::builder()
            .with_file(self.kind, &shown)
            .build();
        let fs = Fs::from_map(HashMap::from([(shown, text.clone())]));
        parse(&fs, &by_name, DEFAULT)?;
        Ok(text)
    }

    fn require_right_headings(&self, profile: &str) -> Result<(), String> {
        match dialect::misspelt_heading(&self.text, self.kind, profile) {
            Some((line, right)) => Err(format!(
                "the settings under the heading on line {line} of {} would be ignored: write the \
                 heading as [{right}]",
                self.path.display()
            )),
            None => Ok(()),
        }
    }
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
