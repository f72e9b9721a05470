//! PageRank on a generated graph. In each round every thread reads ranks from all over the graph.

use std::num::{NonZeroU32, NonZeroUsize};
use std::thread;

use clap::Parser;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

const DAMPING: f64 = 0.85;

/// Rank the pages of a generated graph and print the best. The result does not depend on the number of threads.
#[derive(Parser)]
struct Options {
    /// Pages in the graph
    #[arg(long, default_value = "1000000")]
    pages: NonZeroU32,
    /// Links from each page
    #[arg(long, default_value = "10")]
    links: NonZeroU32,
    /// Iterations
    #[arg(long, default_value_t = 20)]
    rounds: u32,
    /// Threads to use [default: one for each CPU]
    #[arg(long)]
    threads: Option<NonZeroUsize>,
}

/// The pages that link to page `p` are `sources[starts[p]..starts[p + 1]]`.
struct Graph {
    starts: Vec<usize>,
    sources: Vec<u32>,
}

impl Graph {
    /// Each page links to `links` others, and more often to those with low numbers.
    fn generate(pages: u32, links: u32) -> Self {
        let edges = || {
            let mut random = SmallRng::seed_from_u64(1);
            let sources = (0..pages).flat_map(move |page| std::iter::repeat_n(page, links as usize));
            sources.map(move |source| (source, (random.random::<f64>().powi(2) * f64::from(pages)) as usize))
        };
        let mut starts = vec![0; pages as usize + 1];
        edges().for_each(|(_, target)| starts[target + 1] += 1);
        (0..pages as usize).for_each(|page| starts[page + 1] += starts[page]);
        let mut free = starts.clone();
        let mut sources = vec![0; pages as usize * links as usize];
        for (source, target) in edges() {
            sources[free[target]] = source;
            free[target] += 1;
        }
        Self { starts, sources }
    }

    fn sources_of(&self, page: usize) -> &[u32] {
        &self.sources[self.starts[page]..self.starts[page + 1]]
    }

    /// Where each of `parts` runs of pages with about equally many incoming links ends.
    fn balanced_ends(&self, parts: usize) -> Vec<usize> {
        let end = |part| self.starts.partition_point(|&start| start < self.sources.len() * part / parts);
        (1..parts).map(end).chain([self.starts.len() - 1]).collect()
    }
}

fn main() {
    let options = Options::parse();
    let threads = options.threads.or(thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
    let graph = &Graph::generate(options.pages.get(), options.links.get());
    let ends = graph.balanced_ends(threads);
    let passed_on = DAMPING / f64::from(options.links.get());

    let mut ranks = vec![1.0; options.pages.get() as usize];
    let mut next = ranks.clone();
    for _ in 0..options.rounds {
        thread::scope(|scope| {
            let (ranks, mut rest, mut first) = (&ranks[..], &mut next[..], 0);
            for &end in &ends {
                let part = rest.split_off_mut(..end - first).expect("the runs cover the pages");
                scope.spawn(move || {
                    for (page, rank) in (first..).zip(part) {
                        let incoming: f64 = graph.sources_of(page).iter().map(|&source| ranks[source as usize]).sum();
                        *rank = 1.0 - DAMPING + passed_on * incoming;
                    }
                });
                first = end;
            }
        });
        std::mem::swap(&mut ranks, &mut next);
    }

    let mut best: Vec<_> = ranks.into_iter().enumerate().collect();
    best.sort_by(|a, b| b.1.total_cmp(&a.1));
    for (page, rank) in best.into_iter().take(5) {
        println!("page {page}: {rank:.6}");
    }
}
