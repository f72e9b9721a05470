//! The program's environment and working folder, as mpirun's options choose them.

use std::ffi::{CString, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use clap::builder::{OsStringValueParser, TypedValueParser};

use crate::host::{fail, users_environment, warn_once};

#[derive(clap::Args)]
#[command(next_help_heading = "The program")]
pub(super) struct Surroundings {
    /// Set a variable for the program alone; it gets all of dexrun's own in any case
    #[arg(short = 'x', value_name = "NAME[=VALUE]", value_parser = OsStringValueParser::new().try_map(check_name))]
    exports: Vec<OsString>,

    /// Find and start the program in this folder; dexrun's own files stay relative to the current one
    #[arg(long, alias = "wd", value_name = "FOLDER")]
    wdir: Option<PathBuf>,
}

fn name_of(entry: &[u8]) -> &[u8] {
    entry.split(|byte| *byte == b'=').next().unwrap_or(entry)
}

fn check_name(export: OsString) -> Result<OsString, &'static str> {
    if name_of(export.as_bytes()).is_empty() { Err("give NAME or NAME=VALUE") } else { Ok(export) }
}

impl Surroundings {
    /// A path that names the same file after [`Self::enter`].
    pub fn anchor(&self, path: &Path) -> PathBuf {
        self.wdir.as_ref().and_then(|_| std::path::absolute(path).ok()).unwrap_or_else(|| path.into())
    }

    pub fn named_variables(&self) -> Vec<String> {
        self.exports.iter().map(|export| String::from_utf8_lossy(name_of(export.as_bytes())).into_owned()).collect()
    }

    /// Changes to the program's folder, and gives its environment.
    pub fn enter(&self) -> Vec<CString> {
        let mut environment = users_environment();
        let moved_to = self.wdir.as_ref().map(|folder| {
            let entered = std::env::set_current_dir(folder).and_then(|()| std::env::current_dir());
            let entered = entered.unwrap_or_else(|error| fail(format_args!("cannot enter --wdir {folder:?}: {error}")));
            [b"PWD=", entered.as_os_str().as_bytes()].concat()
        });
        for export in moved_to.into_iter().chain(self.exports.iter().cloned().map(OsString::into_vec)) {
            let name = name_of(&export);
            let is_same = |entry: &CString| name_of(entry.as_bytes()) == name;
            if name != export {
                environment.retain(|entry| !is_same(entry));
                environment.push(CString::new(export).expect("it came from a C string"));
            } else if !environment.iter().any(is_same) && !name.ends_with(b"*") {
                warn_once(format!("-x names {:?}, which is not set", String::from_utf8_lossy(name)));
            }
        }
        environment
    }
}
