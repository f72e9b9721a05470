//! The folder keeps the last good checkpoint, whatever happens to the next.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use dex_checkpoint::format::{Checkpoint, Member, Run};
use dex_checkpoint::{Error, Folder, PAGE_BYTES, Store};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

/// Runs of pages, each page filled with one byte.
type Memory = BTreeMap<u64, Vec<u8>>;

fn contents(fills: &[u8]) -> Vec<u8> {
    fills.iter().flat_map(|fill| [*fill; PAGE_BYTES]).collect()
}

fn save(store: &mut Store<'_>, memory: &Memory, fails: bool) -> io::Result<()> {
    store.replace(|draft| {
        let run = |(first, fills): (&u64, &Vec<u8>)| {
            Ok(Run { first_page: *first, pages: draft.put(*first, &contents(fills), &[draft.previous(0)])? })
        };
        let pages = memory.iter().map(run).collect::<io::Result<_>>()?;
        let members = vec![Member { pages, ..Member::default() }];
        if fails { Err(io::ErrorKind::StorageFull.into()) } else { Ok(Checkpoint { members, ..Checkpoint::default() }) }
    })
}

fn load(folder: &Folder) -> Result<Vec<(u64, Vec<u8>)>, Error> {
    let store = Store::open(folder)?;
    store.last().unwrap().runs().map(|run| Ok((run.first_page, store.read(run)?))).collect()
}

fn open(path: &Path) -> Folder {
    Folder::open(path).unwrap().0
}

#[test]
fn a_checkpoint_that_fails_leaves_the_last_one() {
    let (home, mut random) = (tempfile::tempdir().unwrap(), SmallRng::seed_from_u64(1));
    let folder = open(home.path());
    let (mut store, mut memory, mut saved) = (Store::open(&folder).unwrap(), Memory::new(), Memory::new());
    for round in 0..60 {
        let fills = (0..random.random_range(1..8)).map(|_| random.random_range(0..3)).collect();
        memory.insert(8 * random.random_range(0..6), fills);
        memory.remove(&(8 * random.random_range(0..12)));
        if save(&mut store, &memory, round > 0 && random.random_bool(0.4)).is_ok() {
            saved = memory.clone();
        }
        let expected: Vec<_> = saved.iter().map(|(first, fills)| (*first, contents(fills))).collect();
        assert!(load(&folder).unwrap() == expected, "round {round}");
        assert!(folder.pages.metadata().unwrap().len() <= (1 + 2 * 6 * 8) * PAGE_BYTES as u64);
    }
}

#[test]
fn only_pages_that_have_changed_are_written() {
    let home = tempfile::tempdir().unwrap();
    let folder = open(home.path());
    let mut store = Store::open(&folder).unwrap();
    for fills in [[1, 2, 0, 3], [1, 9, 0, 3]] {
        save(&mut store, &[(5, fills.to_vec())].into(), false).unwrap();
    }
    let slots: Vec<_> = store.last().unwrap().members[0].pages[0].pages.iter().map(|page| page.slot).collect();
    assert_eq!(slots, [1, 4, 0, 3]);
}

#[test]
fn damage_is_found() {
    for (name, offset) in [("state", 0), ("state", 25), ("state", 40), ("pages", 5000)] {
        let home = tempfile::tempdir().unwrap();
        let folder = open(home.path());
        save(&mut Store::open(&folder).unwrap(), &[(5, vec![1, 2])].into(), false).unwrap();
        let file = fs::File::options().write(true).open(home.path().join(format!("dexrun-checkpoint.{name}"))).unwrap();
        file.write_all_at(&[77], offset).unwrap();
        assert!(matches!(load(&folder), Err(Error::Damaged(_))), "{name} at {offset}");
        file.set_len(offset).unwrap();
        assert!(matches!(load(&folder), Err(Error::Damaged(_))), "{name} cut at {offset}");
    }
}

#[test]
fn the_folder_is_private_and_locked_and_keeps_other_files() {
    let home = tempfile::tempdir().unwrap();
    fs::set_permissions(&home, fs::Permissions::from_mode(0o755)).unwrap();
    fs::write(home.path().join("notes"), "mine").unwrap();
    let folder = open(home.path());
    assert_eq!(fs::metadata(&home).unwrap().permissions().mode() & 0o777, 0o700);
    assert!(matches!(Folder::open(home.path()), Err(Error::Locked)));
    save(&mut Store::open(&folder).unwrap(), &Memory::new(), false).unwrap();
    folder.clear().unwrap();
    assert_eq!(Vec::from_iter(fs::read_dir(&home).unwrap().map(|entry| entry.unwrap().file_name())), ["notes"]);

    for name in ["dexrun-checkpoint.state", "dexrun-checkpoint.pages"] {
        fs::write(home.path().join(name), "mine").unwrap();
        assert!(matches!(Folder::open(home.path()), Err(Error::ForeignFile(found)) if found == name));
        assert_eq!(fs::read(home.path().join(name)).unwrap(), b"mine");
    }
}

#[test]
fn a_checkpoint_that_is_set_aside_opens_in_its_new_folder() {
    let home = tempfile::tempdir().unwrap();
    for name in ["dexrun-failed.1", "dexrun-failed.2"] {
        let folder = open(home.path());
        assert!(Store::open(&folder).unwrap().last().is_none());
        save(&mut Store::open(&folder).unwrap(), &[(5, vec![7])].into(), false).unwrap();
        assert_eq!(folder.set_aside().unwrap(), name);
        drop(folder);
        assert!(load(&open(&home.path().join(name))).unwrap() == [(5, contents(&[7]))]);
    }
}
