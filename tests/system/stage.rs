//! A temporary folder with every program under test. The build tree may be closed to the user that tests run as.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::stat::{Mode, umask};
use tempfile::TempDir;

use crate::job::Launch;

pub struct Stage {
    folder: TempDir,
}

impl Stage {
    pub fn prepare() -> Self {
        let sources = Path::new(env!("CARGO_MANIFEST_DIR"));
        let built = Path::new(env!("CARGO_TARGET_TMPDIR"));
        let (guests, apps) = (built.join("guests"), built.join("apps"));
        make(&sources.join("guests"), &[&format!("OUT={}", guests.display())]);
        make(&sources.join(".."), &["--assume-old=setup", &format!("APP_DIR={}", apps.display()), "c-apps"]);

        umask(Mode::from_bits_truncate(0o022));
        let stage = Self { folder: open_folder(&std::env::temp_dir(), 0o755) };
        for folder in [guests, apps, sources.join("inputs")] {
            for entry in fs::read_dir(folder).unwrap().map(Result::unwrap).filter(|entry| entry.path().is_file()) {
                stage.install(&entry.path(), entry.file_name().to_str().unwrap());
            }
        }
        match std::env::var_os("DEXRUN") {
            Some(dexrun) => stage.install(&sources.join("..").join(dexrun), "dexrun"),
            None if built.join("../release/dexrun").exists() => {
                stage.install(&built.join("../release/dexrun"), "dexrun")
            }
            None => {}
        }
        // Not later: a file that is open for writing while another test forks cannot be run.
        for name in ["dexbench", "dextrace", "follow-data"]
            .into_iter()
            .filter(|name| built.join("../release").join(name).exists())
        {
            stage.install(&built.join("../release").join(name), name);
        }
        stage
    }

    pub fn path(&self, name: &str) -> String {
        self.folder.path().join(name).to_str().unwrap().to_owned()
    }

    /// A command, to be run natively in an empty folder of its own.
    pub fn native(&self, words: &[impl AsRef<str>]) -> Launch {
        Launch::new(words, open_folder(self.folder.path(), 0o777))
    }

    /// The same under dexrun, with `options` split at spaces.
    pub fn dexrun(&self, options: &str, words: &[impl AsRef<str>]) -> Launch {
        let dexrun = self.dexrun_path();
        let mut all = vec![dexrun.as_str()];
        all.extend(options.split_whitespace().chain(words.iter().map(AsRef::as_ref)));
        self.native(&all)
    }

    pub fn dexrun_path(&self) -> String {
        let dexrun = self.path("dexrun");
        assert!(
            Path::new(&dexrun).exists(),
            "there is no dexrun: run `cargo build --release --workspace` or set DEXRUN"
        );
        dexrun
    }

    /// The command for a stage of guests/fixtures.
    pub fn fixture(&self, name: &str) -> [String; 2] {
        [self.path("fixtures.pie"), name.to_owned()]
    }

    pub fn files(&self) -> Vec<PathBuf> {
        let mut files: Vec<_> = fs::read_dir(&self.folder).unwrap().map(|entry| entry.unwrap().path()).collect();
        files.sort();
        files
    }

    fn install(&self, file: &Path, name: &str) {
        fs::copy(file, self.path(name)).unwrap_or_else(|error| panic!("cannot copy {}: {error}", file.display()));
        fs::set_permissions(self.path(name), Permissions::from_mode(0o755)).unwrap();
    }
}

fn open_folder(parent: &Path, mode: u32) -> TempDir {
    let folder = TempDir::with_prefix_in("dex-test-", parent).unwrap();
    fs::set_permissions(&folder, Permissions::from_mode(mode)).unwrap();
    folder
}

fn make(folder: &Path, arguments: &[&str]) {
    let jobs = format!("--jobs={}", std::thread::available_parallelism().unwrap());
    let mut make = Command::new("make");
    let output = make.current_dir(folder).env_remove("MAKEFLAGS").arg(jobs).args(arguments).output();
    let output = output.expect("cannot run make; scripts/setup installs it");
    assert!(output.status.success(), "make failed:\n{}", String::from_utf8_lossy(&output.stderr));
}
