//! The folder that keeps whatever setting back takes out, under the path that it had.
#![expect(clippy::disallowed_methods, reason = "it writes only below dexrun's own folder of removed things")]

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use crate::Folder;
use crate::folder::REMOVED;

pub struct Removed<'a> {
    folder: &'a Folder,
    home: &'a Path,
    /// Each setting back has a numbered folder, which is made when it is first needed.
    number: Option<u64>,
    unplaced: u64,
}

impl<'a> Removed<'a> {
    pub fn new(folder: &'a Folder, home: &'a Path) -> Self {
        Self { folder, home, number: None, unplaced: 0 }
    }

    /// Below the checkpoint's folder, if anything has been put there.
    pub fn name(&self) -> Option<PathBuf> {
        self.number.map(|number| Path::new(REMOVED).join(number.to_string()))
    }

    /// A free path, in a folder that exists, for what is taken from `path`.
    pub fn place_for(&mut self, path: &Path, suffix: &str) -> io::Result<PathBuf> {
        let top = self.top()?;
        let within = match path.strip_prefix(self.home) {
            Ok(within) => within.to_owned(),
            Err(_) => Path::new("outside").join(path.strip_prefix("/").unwrap_or(path)),
        };
        let mut place = OsString::from(top.join(within));
        place.push(suffix);
        let place = PathBuf::from(place);
        // A link that was taken out earlier must not lead this elsewhere.
        let is_within = !place.ancestors().take_while(|it| *it != top).any(Path::is_symlink);
        let has_folder = is_within && place.parent().is_some_and(|parent| fs::create_dir_all(parent).is_ok());
        if has_folder && fs::symlink_metadata(&place).is_err_and(|it| it.kind() == ErrorKind::NotFound) {
            return Ok(place);
        }
        self.unplaced += 1;
        Ok(top.join(format!("dexrun-unplaced-{}", self.unplaced)))
    }

    pub fn create_file(&mut self, path: &Path, suffix: &str) -> io::Result<File> {
        File::create_new(self.place_for(path, suffix)?)
    }

    fn top(&mut self) -> io::Result<PathBuf> {
        let all = self.folder.path(REMOVED);
        let number = match self.number {
            Some(number) => number,
            None => {
                DirBuilder::new().recursive(true).mode(0o700).create(&all)?;
                let taken = fs::read_dir(&all)?.flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok());
                let number = taken.max().unwrap_or(0u64) + 1;
                fs::create_dir(all.join(number.to_string()))?;
                *self.number.insert(number)
            }
        };
        Ok(all.join(number.to_string()))
    }
}
