//! `Options::encrypt`.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::mpsc;
use std::thread;

use dex_comm::{Builder, Error, FrameError, MAX_MESSAGE_BYTES, MeshConfig, Mode, Options, Secret, Transport};

use crate::joining::{first_node, listen};
use crate::support::*;

pub const CASES: crate::Cases = crate::cases![
    encrypted_messages_of_any_size_survive_a_full_socket,
    a_changed_or_repeated_record_is_refused,
    a_node_that_does_not_encrypt_is_refused,
];

fn encrypting() -> Options {
    Options { encrypt: true, ..options() }
}

fn encrypting_caller(transport: Transport, address: SocketAddr) -> Builder {
    let config = MeshConfig { node: SECOND, addresses: vec![address; 2], secret: Secret::from([1; 32]), transport };
    Builder::new(config, listen().0, encrypting())
}

fn encrypted_messages_of_any_size_survive_a_full_socket(transport: Transport) {
    const MESSAGES: u64 = 400;
    let payload = |number: u64| pattern(number, (number as usize * 7919) % (MAX_MESSAGE_BYTES - 16));
    let (arrive, arrivals) = mpsc::sync_channel(0);
    let [first, _second] = mesh_with(transport, encrypting(), |_, builder| {
        let arrive = arrive.clone();
        // The handler blocks until the test takes the message, so the socket fills.
        builder.on::<Data>(Mode::Inline, move |_, data| arrive.send((data.message.0, data.payload.to_vec())).unwrap());
    });
    for number in 0..MESSAGES / 2 {
        let bytes = payload(number);
        first.post_with(SECOND, &Data(number), bytes.len(), |buffer| buffer.copy_from_slice(&bytes)).unwrap();
    }
    thread::scope(|scope| {
        scope.spawn(|| {
            (MESSAGES / 2..MESSAGES).for_each(|at| first.send_from(SECOND, &Data(at), &payload(at)).unwrap())
        });
        (0..MESSAGES).for_each(|number| assert!(arrivals.recv().unwrap() == (number, payload(number)), "{number}"));
    });
}

/// Relays the two connections of node 1 to `target`, but passes its first record through `tamper`.
fn tampering_relay(target: SocketAddr, tamper: fn(&mut Vec<u8>)) -> SocketAddr {
    const HANDSHAKES_BYTES: u64 = 70 + 48;
    let (listener, address) = listen();
    thread::spawn(move || {
        for mut caller in listener.incoming().take(2).map(Result::unwrap) {
            let mut callee = TcpStream::connect(target).unwrap();
            let mut back = (callee.try_clone().unwrap(), caller.try_clone().unwrap());
            thread::spawn(move || io::copy(&mut back.0, &mut back.1));
            thread::spawn(move || {
                io::copy(&mut (&caller).take(HANDSHAKES_BYTES), &mut callee)?;
                let mut record = vec![0; 2];
                caller.read_exact(&mut record)?;
                (&caller).take(u16::from_be_bytes([record[0], record[1]]).into()).read_to_end(&mut record)?;
                tamper(&mut record);
                callee.write_all(&record).and_then(|()| io::copy(&mut caller, &mut callee))
            });
        }
    });
    address
}

fn a_changed_or_repeated_record_is_refused(transport: Transport) {
    for tamper in [|record| record[9] ^= 1, |record| record.extend_from_within(..)] as [fn(&mut Vec<u8>); 2] {
        let (first, address) = first_node(transport, encrypting());
        let first = thread::spawn(|| connect(first));
        let _second = connect(encrypting_caller(transport, tampering_relay(address, tamper)));
        let first = first.join().unwrap();
        let error = (0..2).find_map(|number| first.request(SECOND, &Echo(number), None).err());
        assert!(matches!(error, Some(Error::BadFrame { cause: FrameError::Forged, .. })), "{error:?}");
    }
}

fn a_node_that_does_not_encrypt_is_refused(transport: Transport) {
    let (plain, address) = first_node(transport, options());
    let plain = thread::spawn(|| plain.connect());
    for outcome in [encrypting_caller(transport, address).connect(), plain.join().unwrap()] {
        assert!(outcome.unwrap_err().to_string().contains("encryption"));
    }
}
