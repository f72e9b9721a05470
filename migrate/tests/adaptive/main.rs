//! The adaptive policy on simulated workloads.

mod job;

use dex_comm::{NodeId, NodeSet};
use dex_migrate::{Balancer, Order, Report, Tid, Topology};

use job::Behaviour::*;
use job::Job;

const NODE_COUNTS: [usize; 4] = [2, 4, 16, 64];

#[test]
fn independent_threads_get_a_node_each_and_stay() {
    let mut job = Job::new(4, &[Sleeps, Computes, Computes, Computes, Computes]);
    assert!(job.run(5) > 3.99);
    assert_eq!(job.moves, 0);
}

#[test]
fn an_uneven_number_of_threads_does_not_go_round() {
    let mut job = Job::new(2, &[Computes; 5]);
    assert!(job.run(5) > 1.99);
    assert_eq!(job.moves, 0);
}

#[test]
fn busy_threads_that_started_together_are_parted() {
    let mut job = Job::new(2, &[Sleeps, Computes, Sleeps, Computes]);
    assert_eq!(job.nodes(), [0, 1, 0, 1]);
    assert!(job.run(5) > 1.98);
    assert_eq!(job.moves, 1);
}

#[test]
fn balanced_placement_parts_threads_that_fight_and_leaves_them_apart() {
    let topology = Topology::uniform(2, 1);
    let mut job = Job::under(Balancer::that_never_gathers(topology), topology, &[Sleeps, Fights(0), Sleeps, Fights(0)]);
    job.run(5);
    assert_ne!(job.nodes()[1], job.nodes()[3]);
    assert_eq!(job.moves, 1);
}

#[test]
fn trials_of_threads_that_cannot_scale_cost_under_three_percent() {
    for nodes in NODE_COUNTS {
        for behaviour in [Fights(0), FightsEverywhere, SpinsAtBarrier(0)] {
            let mut job = Job::new(nodes, &vec![behaviour; nodes]);
            let work = job.run(3);
            assert!(work > 0.97, "{work} on {nodes} nodes");
            assert!(job.moves > nodes, "they were never tried apart again");
        }
    }
}

#[test]
fn trials_become_rare_in_a_long_run() {
    let mut job = Job::new(4, &[Fights(0); 4]);
    job.run(10);
    assert!(job.run(20) > 0.99);
}

#[test]
fn threads_that_only_lack_their_data_are_given_time_to_fetch_it() {
    // The longer the job has been together, the more it may invest.
    for (seconds_before, milliseconds) in [(1, 400), (10, 2500), (100, 25_000)] {
        let mut job = Job::new(2, &[Fights(0); 2]);
        job.run(seconds_before);
        job.change(Fights(0), Loads(milliseconds));
        job.run(2 + seconds_before / 2);
        assert!(job.run(1) > 1.99, "after {seconds_before} s");
    }
}

#[test]
fn threads_whose_data_was_dear_to_fetch_sit_out_a_bad_moment() {
    let mut job = Job::new(2, &[Computes, Sleeps]);
    job.run(10);
    job.change(Computes, Loads(1000));
    job.change(Sleeps, Loads(1000));
    job.run(6);
    job.change(Loads(1000), Fights(0));
    job.run(1);
    assert_eq!(job.moves, 0);
    job.run(2);
    assert!(job.run(2) > 0.9, "they never came together");
}

#[test]
fn fetching_that_never_ends_costs_little_in_a_long_run() {
    let work = Job::new(2, &[Loads(u64::MAX); 2]).run(60);
    assert!(work > 0.97, "{work}");
}

#[test]
fn two_pipelines_get_a_node_each() {
    for nodes in NODE_COUNTS {
        let mut job = Job::new(nodes, &[Fights(0), Fights(0), Fights(0), Fights(1), Fights(1), Fights(1)]);
        let work = job.run(5);
        assert!(work > 1.94, "{work} on {nodes} nodes");
    }
}

#[test]
fn as_many_teams_as_nodes_use_every_core() {
    for nodes in NODE_COUNTS {
        let teams: Vec<_> = (0..nodes as u64).flat_map(|team| [Fights(team); 2]).collect();
        let mut job = Job::on(Topology::uniform(nodes, 2), &teams);
        job.run(1);
        job.moves = 0;
        let work = job.run(1);
        assert!(work > 1.99 * nodes as f64, "{work} on {nodes} nodes");
        assert_eq!(job.moves, 0);
    }
}

#[test]
fn a_team_comes_together_while_independent_threads_stay_spread() {
    let mut job = Job::new(4, &[SpinsAtBarrier(0), SpinsAtBarrier(0), Computes, Computes, Computes]);
    assert!(job.run(5) > 3.9);
}

#[test]
fn threads_that_share_little_stay_apart() {
    for nodes in NODE_COUNTS {
        let mut job = Job::new(nodes, &vec![SharesLittle(0); nodes]);
        assert!(job.run(1) > 0.94 * nodes as f64);
        assert_eq!(job.moves, 0);
    }
}

#[test]
fn placement_follows_a_change_of_phase() {
    for nodes in NODE_COUNTS {
        let mut job = Job::new(nodes, &vec![Fights(0); nodes]);
        job.run(4);
        job.change(Fights(0), Computes);
        job.run(3);
        assert!(job.run(1) > 0.99 * nodes as f64);
        job.change(Computes, Fights(0));
        assert!(job.run(1) > 0.9);
    }
}

#[test]
fn threads_that_meet_all_the_time_are_rarely_tried_apart() {
    let [calm, hectic] = [1, 100].map(|meetings| {
        let mut job = Job::new(2, &[Meets(meetings); 2]);
        job.run(2);
        job.moves
    });
    assert!(hectic + 4 <= calm, "{hectic} and {calm} moves");
}

#[test]
fn a_calmer_phase_is_tried_apart_without_the_pause_that_the_last_one_earned() {
    let moves_until_gathered = |job: &mut Job| {
        let before = job.moves;
        while job.moves == before || job.nodes_of(Meets(100)).len() > 1 {
            job.run_for(1);
        }
    };
    let mut job = Job::new(2, &[Meets(100); 2]);
    job.run(20);
    moves_until_gathered(&mut job);
    job.change(Meets(100), Computes);
    job.run_for(130);
    assert_eq!(job.nodes_of(Computes).len(), 2);
}

#[test]
fn a_group_parts_when_its_threads_stop_sharing() {
    let mut job = Job::new(4, &[Fights(0), Fights(0), Fights(1), Fights(1)]);
    job.run(2);
    job.change(Fights(1), Computes);
    job.run(3);
    assert!(job.run(2) > 2.95);
}

#[test]
fn a_thread_that_does_io_goes_to_the_origin_while_the_others_stay_spread() {
    let mut job = Job::new(3, &[Computes, DoesIo, Computes, Computes]);
    job.run(2);
    let nodes = job.nodes();
    assert_eq!(nodes[1], 0);
    assert_eq!([0, 2, 3].map(|index| NodeId::new(nodes[index])).into_iter().collect::<NodeSet>(), job.everywhere);
}

#[test]
fn a_pinned_thread_stays_and_its_partner_comes_to_it() {
    let mut job = Job::new(2, &[Fights(0)]);
    job.start(Fights(0), NodeSet::only(NodeId::new(1)));
    assert!(job.run(2) > 0.97);
    assert_eq!(job.nodes()[1], 1);
}

#[test]
fn a_thread_that_has_toured_the_cpus_rejoins_the_gathered_ones() {
    let mut job = Job::new(2, &[Fights(0), Fights(0), Sleeps]);
    job.run(1);
    job.change(Fights(0), Sleeps);
    job.run(1);
    job.place(2, NodeId::new(1), job.everywhere);
    job.run(1);
    assert_eq!(job.nodes(), [0, 0, 0]);
}

#[test]
fn each_batch_of_threads_starts_where_the_last_one_left_its_data() {
    let mut job = Job::new(2, &[Sleeps, Computes, Sleeps, Computes]);
    job.run(1);
    let before = job.nodes();
    [2, 1, 3].into_iter().for_each(|tid| job.balancer.handle_exit(Tid(tid)));
    let after = [11, 12, 13].map(|tid| job.balancer.handle_start(Tid(tid), job.everywhere).index());
    assert_eq!(after, before[1..]);
    assert_ne!(after, [1, 0, 1], "that is where they would start with no history");
}

#[test]
fn nodes_of_different_sizes_get_threads_in_proportion() {
    for (counts, rounds) in [(&[1, 2][..], 1), (&[2, 1], 1), (&[16, 64], 1), (&[2, 8, 4], 3)] {
        let topology = Topology::new(counts);
        let mut job = Job::on(topology, &vec![Computes; rounds * topology.cpus()]);
        job.run(2);
        for (node, count) in counts.iter().enumerate() {
            assert_eq!(job.nodes().iter().filter(|place| **place == node).count(), rounds * count, "{counts:?}");
        }
    }
}

#[test]
fn a_team_comes_together_on_the_largest_node() {
    let mut job = Job::on(Topology::new(&[1, 4]), &[Fights(0); 5]);
    let work = job.run(10);
    assert!(work > 3.8, "{work}");
}

#[test]
fn a_thread_leaves_a_node_that_other_processes_crowd_only_when_it_is_told_to() {
    let (mut job, background) = (Job::new(3, &[Computes]), vec![2.0, 1.0, 2.0]);
    let order = Order { from: NodeId::new(0), to: NodeId::new(1) };
    job.balancer.handle_job(background.clone(), None);
    job.run(1);
    assert_eq!((job.moves, job.balancer.report().offer.map(|offer| offer.from)), (0, Some(order.from)));
    job.balancer.handle_job(background, Some(order));
    job.run(5);
    assert_eq!((job.nodes(), job.moves), (vec![1], 1));
    assert_eq!(job.balancer.report(), Report { loads: vec![0.0, 1.0, 0.0], offer: None });

    job.balancer.handle_job(vec![2.0, 1.0, 0.0], None);
    job.start(Computes, job.everywhere);
    job.run(5);
    assert!(job.nodes().contains(&2), "{:?}", job.nodes());
}
