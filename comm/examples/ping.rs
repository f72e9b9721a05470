//! Two nodes in one process: one asks, the other answers. `cargo run --example ping -- [shm|tcp|rdma]`

use bincode::{Decode, Encode};
use dex_comm::{Error, LocalMesh, Message, Mode, NodeId, Options, Request};

#[derive(Encode, Decode)]
struct Ping(u64);

impl Message for Ping {
    const KIND: u8 = 0;
    const NAME: &'static str = "ping";
}

impl Request for Ping {
    type Reply = u64;
}

fn main() -> Result<(), Error> {
    let transport = std::env::args().nth(1).unwrap_or("shm".into()).parse()?;
    let mut builders = LocalMesh::new(2, transport, Options::default())?.into_builders();
    let (mut server, client) = (builders.remove(1), builders.remove(0));

    server.serve::<Ping>(Mode::Inline, |_, ping, responder| {
        responder.reply(&(ping.message.0 + 1)).expect("the client is waiting");
    });
    let server = std::thread::spawn(|| server.connect());
    let client = client.connect()?;
    let _server = server.join().expect("connecting does not panic")?;

    println!("{} over {transport}", client.request(NodeId::new(1), &Ping(41), None)?);
    Ok(())
}
