//! Each node makes a block of numbers. One thread then visits the blocks instead of fetching them.
//!
//! `dexrun -n 4 target/release/follow-data`

use std::io;

const BLOCK_LEN: u64 = 1 << 18;

fn main() -> io::Result<()> {
    dex::migrate_to_origin()?;
    let makers = (0..dex::node_count()).map(|node| dex::spawn_on(node, || (0..BLOCK_LEN).collect::<Vec<u64>>()));
    for maker in makers.collect::<io::Result<Vec<_>>>()? {
        let block = maker.join().expect("making a block does not panic");
        let holder = dex::node_of(&raw const block[block.len() / 2])?;
        let (node, sum) = dex::on_node(holder, || (dex::current_node(), block.iter().sum::<u64>()))?;
        println!("node {node} summed its block to {sum}");
    }
    println!("back on node {}", dex::current_node());
    Ok(())
}
