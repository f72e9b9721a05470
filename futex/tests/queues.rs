//! Which waiters a wake or a requeue picks.

use dex_comm::NodeId;
use dex_futex::{Action, FutexAddr, MATCH_ANY, Machine, Message, Outcome, Ticket};

const FIRST: FutexAddr = FutexAddr(0x1000);
const SECOND: FutexAddr = FutexAddr(0x1004);

fn drain(machine: &mut Machine) -> Vec<Action> {
    std::iter::from_fn(|| machine.poll_action()).collect()
}

fn with_waiters<const N: usize>(bitsets: [u32; N]) -> (Machine, [Ticket; N]) {
    let mut machine = Machine::new(NodeId::new(0), 1);
    let tickets = bitsets.map(|bitset| machine.wait(FIRST, bitset));
    assert_eq!(drain(&mut machine), tickets.map(|ticket| Action::Notify(ticket, Outcome::Queued)));
    (machine, tickets)
}

#[track_caller]
fn assert_ends(machine: &mut Machine, request: Ticket, woken: &[Ticket], moved: u32) {
    let mut expected: Vec<_> = woken.iter().map(|&ticket| Action::Notify(ticket, Outcome::Woken)).collect();
    expected.push(Action::Notify(request, Outcome::Done { woken: woken.len() as u32, moved }));
    assert_eq!(drain(machine), expected);
}

#[test]
fn a_wake_takes_the_oldest_matching_waiters() {
    let (mut machine, [a, b, c, d]) = with_waiters([1, 2, 3, 2]);
    let wake = machine.wake(FIRST, 2, 2);
    assert_ends(&mut machine, wake, &[b, c], 0);
    let wake = machine.wake(FIRST, MATCH_ANY, 9);
    assert_ends(&mut machine, wake, &[a, d], 0);
    assert!(machine.is_idle());
}

#[test]
fn a_requeue_keeps_order_and_bitsets() {
    let (mut machine, [a, b, c, d]) = with_waiters([1, 2, 4, 4]);
    let requeue = machine.requeue(FIRST, SECOND, 1, 2);
    assert_ends(&mut machine, requeue, &[a], 2);
    for (addr, bitset, expected) in [(SECOND, 4, c), (SECOND, MATCH_ANY, b), (FIRST, MATCH_ANY, d)] {
        let wake = machine.wake(addr, bitset, 9);
        assert_ends(&mut machine, wake, &[expected], 0);
    }
}

#[test]
fn a_requeue_onto_itself_changes_no_place() {
    let (mut machine, [a, _]) = with_waiters([MATCH_ANY; 2]);
    let requeue = machine.requeue(FIRST, FIRST, 0, 1);
    assert_ends(&mut machine, requeue, &[], 1);
    let wake = machine.wake(FIRST, MATCH_ANY, 1);
    assert_ends(&mut machine, wake, &[a], 0);
}

#[test]
fn withdrawing_twice_ends_the_wait_once() {
    let (mut machine, [ticket]) = with_waiters([MATCH_ANY]);
    machine.withdraw(ticket);
    machine.withdraw(ticket);
    assert_eq!(drain(&mut machine), [Action::Notify(ticket, Outcome::Withdrawn)]);
}

#[test]
fn a_nearby_wake_prefers_its_own_node_but_not_for_ever() {
    let [mut home, mut other] = [0, 1].map(|node| Machine::new(NodeId::new(node), 1));
    let distant = other.wait(FIRST, MATCH_ANY);
    let Some(Action::Send(_, enqueue)) = other.poll_action() else { panic!("nothing was sent") };
    home.handle_message(distant.node(), enqueue);
    let turns_taken_nearby = (0..1000).position(|_| {
        home.wait(FIRST, MATCH_ANY);
        home.wake_nearby(FIRST, MATCH_ANY);
        drain(&mut home).contains(&Action::Send(distant.node(), Message::Woken { ticket: distant }))
    });
    assert_eq!(turns_taken_nearby, Some(64));
}

#[test]
fn a_wake_does_not_end_while_waiters_are_between_queues() {
    let nodes = [0, 1].map(NodeId::new);
    let [from, to] = nodes.map(|node| (0..).map(FutexAddr).find(|addr| addr.home(2) == node).unwrap());
    let mut machine = Machine::new(nodes[0], 2);
    machine.wait(from, MATCH_ANY);
    machine.requeue(from, to, 0, 1);
    drain(&mut machine);

    let wake = machine.wake(from, MATCH_ANY, 1);
    assert_eq!(drain(&mut machine), []);
    machine.handle_message(nodes[1], Message::Transferred { from });
    assert_ends(&mut machine, wake, &[], 0);
}

#[test]
fn homes_are_spread_evenly_whatever_the_stride() {
    for stride in [4, 64, 4096, 8 << 20] {
        let mut shares = [0; 4];
        for index in 0..1000 {
            shares[FutexAddr(0x7000_0000_0000 + index * stride).home(4).index()] += 1;
        }
        assert!(shares.iter().all(|share| (200..300).contains(share)), "stride {stride}: {shares:?}");
    }
}
