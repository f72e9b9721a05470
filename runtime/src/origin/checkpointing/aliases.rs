//! The ids that a resumed job knows its processes and threads by, and the real ones that the kernel knows.

use std::collections::BTreeSet;

use bincode::{Decode, Encode};

/// A permutation of all ids, so no two processes or threads ever go by the same one, whichever the kernel gives out.
#[derive(Clone, Debug, Default, Encode, Decode)]
pub struct Aliases {
    /// Each is sorted, and leaves out the ids that stay as they are.
    to_real: Vec<(i32, i32)>,
    to_guest: Vec<(i32, i32)>,
}

impl Aliases {
    pub const NONE: &'static Self = &Self { to_real: Vec::new(), to_guest: Vec::new() };

    /// Each pair is an id that the job knows and the real one.
    pub fn new(pairs: impl IntoIterator<Item = (i32, i32)>) -> Self {
        let pairs = BTreeSet::from_iter(pairs);
        let (guests, reals): (BTreeSet<_>, BTreeSet<_>) = pairs.iter().copied().unzip();
        // Whoever really has one of the job's ids goes by one that the job has freed.
        let displaced = reals.difference(&guests).copied().zip(guests.difference(&reals).copied());
        let mut to_real: Vec<_> = pairs.into_iter().chain(displaced).filter(|(guest, real)| guest != real).collect();
        let mut to_guest: Vec<_> = to_real.iter().map(|(guest, real)| (*real, *guest)).collect();
        to_real.sort_unstable();
        to_guest.sort_unstable();
        Self { to_real, to_guest }
    }

    pub fn is_empty(&self) -> bool {
        self.to_real.is_empty()
    }

    /// For the id of a process, a thread or, negated, a group. -1 stands for all.
    pub fn real(&self, guest: i32) -> i32 {
        look_up(&self.to_real, guest)
    }

    pub fn guest(&self, real: i32) -> i32 {
        look_up(&self.to_guest, real)
    }
}

fn look_up(table: &[(i32, i32)], id: i32) -> i32 {
    let found = table.binary_search_by_key(&id.wrapping_abs(), |(from, _)| *from).ok().filter(|_| id != -1);
    found.map_or(id, |index| table[index].1 * id.signum())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_ids_share_an_alias() {
        let pairs = [(2, 5), (3, 2), (9, 9), (7, 11), (11, 4)];
        let aliases = Aliases::new(pairs);
        assert!(pairs.iter().all(|(guest, real)| aliases.real(*guest) == *real && aliases.real(-guest) == -real));
        assert!((0..20).all(|real| aliases.real(aliases.guest(real)) == real));
        assert_eq!(Aliases::new([(1, 8)]).real(-1), -1);
    }
}
