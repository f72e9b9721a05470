//! A job that changes files at random, and tells a recorder first, as the runtime does.

use std::fs::{self, File, Permissions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use dex_checkpoint::undo::{Alteration, Kind, Leave, NameChange, Recorder, Stamp, Target};
use nix::fcntl::{AT_FDCWD, FallocateFlags, RenameFlags, fallocate, renameat2};
use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use crate::tree::{WORD, Words, paths};

pub struct Job<'a> {
    pub recorder: Recorder,
    pub home: &'a Path,
    pub random: &'a mut SmallRng,
    pub words: &'a mut Words,
    /// The job dies in its next change, before or after that is made.
    pub dies: Option<bool>,
}

impl Job<'_> {
    fn any(&mut self, wanted: impl Fn(&fs::Metadata) -> bool) -> Option<PathBuf> {
        let all = Vec::from_iter(paths(self.home).into_iter().filter(|path| wanted(&path.symlink_metadata().unwrap())));
        all.choose(self.random).cloned()
    }

    /// Few names, so that they are used again.
    pub fn some_name(&mut self) -> PathBuf {
        let folder = self.any(fs::Metadata::is_dir).filter(|_| self.random.random()).unwrap_or(self.home.into());
        folder.join(["a", "b", "c", "d"].choose(self.random).unwrap())
    }

    pub fn some_file(&mut self) -> Option<PathBuf> {
        self.any(fs::Metadata::is_file)
    }

    pub fn step(&mut self) {
        let (name, old) = (self.some_name(), self.any(|_| true).unwrap_or(self.home.join("a")));
        match self.random.random_range(0..14) {
            0 | 1 => self.change(NameChange::Make(name.clone(), Kind::File), || File::create_new(&name).map(drop)),
            2 => self.change(NameChange::Make(name.clone(), Kind::Folder), || fs::create_dir(&name)),
            3 => self.change(NameChange::Make(name.clone(), Kind::Symlink(b"x".into())), || symlink("x", &name)),
            4 => {
                self.change(NameChange::Remove(old.clone()), || fs::remove_file(&old).or_else(|_| fs::remove_dir(&old)))
            }
            5 | 6 => self.change(NameChange::Rename(old.clone(), name.clone()), || fs::rename(&old, &name)),
            7 => self.change(NameChange::Exchange(old.clone(), name.clone()), || {
                Ok(renameat2(AT_FDCWD, &old, AT_FDCWD, &name, RenameFlags::RENAME_EXCHANGE)?)
            }),
            8 => self.change(NameChange::Link(old.clone(), name.clone()), || fs::hard_link(&old, &name)),
            9 if !old.is_symlink() && old.exists() => {
                let mode = Permissions::from_mode(*[0o700, 0o750, 0o755].choose(self.random).unwrap());
                self.alter(&old, Alteration::Attributes, || fs::set_permissions(&old, mode).unwrap());
            }
            _ => self.write(),
        }
    }

    fn write(&mut self) {
        let Some(path) = self.some_file() else { return };
        let (file, count) = (File::options().write(true).open(&path).unwrap(), self.random.random_range(1..600));
        let size = file.metadata().unwrap().len();
        let start = if self.random.random() { size } else { self.random.random_range(0..size / WORD + 300) * WORD };
        let (Range { start, end }, bytes) = (start..start + count * WORD, self.words.next('j', count));
        match self.random.random_range(0..5) {
            0 => self.alter(&path, Alteration::Contents(start..u64::MAX), || file.set_len(start).unwrap()),
            1 => self.alter(&path, Alteration::Contents(start..end), || {
                let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
                fallocate(&file, hole, start as i64, (end - start) as i64).unwrap();
            }),
            _ => self.alter(&path, Alteration::Contents(start..end), || file.write_all_at(&bytes, start).unwrap()),
        }
    }

    fn change(&mut self, change: NameChange, make: impl FnOnce() -> io::Result<()>) {
        let ticket = self.recorder.prepare(&change).unwrap();
        let is_done = self.dies != Some(false) && make().is_ok();
        let Some(ticket) = ticket.filter(|_| self.dies.is_none()) else { return };
        if let (Some(id), NameChange::Make(path, _), true) = (ticket.made, &change, is_done) {
            let status = path.symlink_metadata().unwrap();
            self.recorder.stamps().cell(id).adopt((status.dev(), status.ino()), Stamp::of(&status));
        }
        self.recorder.conclude(ticket.number, Some(is_done));
    }

    fn alter(&mut self, path: &Path, alteration: Alteration, make: impl FnOnce()) {
        let (status, look) = (path.metadata().unwrap(), || path.metadata().ok().as_ref().map(Stamp::of));
        let target = Target { inode: (status.dev(), status.ino()), path: path.into(), is_linked: true };
        let Leave::Granted(permit) = self.recorder.alter(&target, &alteration).unwrap() else { panic!("{path:?}") };
        let reach = |size: u64| match &alteration {
            Alteration::Contents(range) if range.end == u64::MAX => range.start.max(size),
            Alteration::Contents(range) => range.end.max(size),
            _ => size,
        };
        let writing = self.recorder.stamps().cell(permit.object).begin(Stamp::of(&status), look, reach);
        if self.dies != Some(false) {
            make();
        }
        if self.dies.is_none() {
            self.recorder.stamps().cell(permit.object).finish(writing, look);
            if matches!(alteration, Alteration::Attributes) {
                self.recorder.note_attributes(permit.object);
            }
        }
    }
}
