//! Random histories of forks, exits, sessions and groups under Linux's rules. The plan must rebuild what each leaves.

use std::collections::BTreeMap;

use dex_checkpoint::format::Kin;
use dex_checkpoint::tree::{Step, plan};
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};

const PROGRAM: i32 = 1;

#[derive(Debug, PartialEq)]
struct Kernel(BTreeMap<i32, Kin>);

impl Kernel {
    fn new() -> Self {
        Self([(PROGRAM, Kin { id: PROGRAM, ..Kin::default() })].into())
    }

    /// Says whether Linux allows it.
    fn take(&mut self, step: Step) -> bool {
        let all = &mut self.0;
        match step {
            Step::Fork { parent, child } => {
                return all.insert(child, Kin { id: child, parent, ..all[&parent] }).is_none();
            }
            Step::StartSession(id) if all.values().any(|kin| kin.group == id) => return false,
            Step::StartSession(id) => _ = all.insert(id, Kin { group: id, session: id, ..all[&id] }),
            Step::JoinGroup { id, group } => {
                let exists = all.values().any(|kin| kin.group == group && kin.session == all[&id].session);
                if all[&id].session == id || group != id && !exists {
                    return false;
                }
                all.insert(id, Kin { group, ..all[&id] });
            }
            Step::Dismiss { id, parent, adopter } => {
                let ancestors = std::iter::successors(Some(parent), |id| all.get(id).map(|kin| kin.parent));
                let heir = ancestors.into_iter().find(|id| Some(*id) == adopter).unwrap_or(0);
                all.values_mut().filter(|kin| kin.parent == id).for_each(|kin| kin.parent = heir);
                return all.remove(&id).is_some_and(|kin| kin.parent == parent);
            }
        }
        true
    }

    fn after_history(seed: u64) -> Self {
        let (mut kernel, mut random) = (Self::new(), SmallRng::seed_from_u64(seed));
        let adopter = random.random_bool(0.3).then_some(PROGRAM);
        for child in 2..random.random_range(3..30) {
            let [Kin { id, parent, .. }, other] = [(); 2].map(|()| *kernel.0.values().choose(&mut random).unwrap());
            kernel.take(match random.random_range(0..8) {
                _ if id == PROGRAM => Step::Fork { parent: id, child },
                0 => Step::StartSession(id),
                1 => Step::JoinGroup { id, group: id },
                2 => Step::JoinGroup { id, group: other.group },
                3 | 4 => Step::Dismiss { id, parent, adopter },
                _ => Step::Fork { parent: id, child },
            });
        }
        kernel
    }
}

#[test]
fn a_plan_rebuilds_the_tree() {
    let (mut refused, mut stand_ins) = (0, 0);
    for seed in 0..20_000 {
        let (wanted, mut rebuilt) = (Kernel::after_history(seed), Kernel::new());
        let Ok(steps) = plan(PROGRAM, &Vec::from_iter(wanted.0.values().skip(1).copied())) else {
            refused += 1;
            continue;
        };
        stand_ins += steps.iter().filter(|step| matches!(step, Step::Dismiss { .. })).count();
        assert!(steps.iter().all(|step| rebuilt.take(*step)), "seed {seed}: {steps:?}");
        assert_eq!(rebuilt, wanted, "seed {seed}: {steps:?}");
    }
    assert!(refused < 200 && stand_ins > 5000, "{refused} refused, {stand_ins} stand-ins");
}

#[test]
fn a_daemon_that_has_forked_twice_needs_two_stand_ins() {
    let steps = plan(PROGRAM, &[Kin { id: 9, parent: 0, group: 8, session: 8 }]).unwrap();
    let forks = steps.iter().filter_map(|step| if let Step::Fork { child, .. } = step { Some(*child) } else { None });
    assert_eq!(Vec::from_iter(forks), [8, -2, 9]);
}
