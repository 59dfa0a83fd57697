//! A TCP relay that a test puts between two programs. It can change the bytes that pass, or fall
//! silent without closing the connection.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use socket2::{SockFilter, SockRef};

pub struct Wire {
    pub address: SocketAddr,
    ends: Arc<Mutex<Vec<TcpStream>>>,
}

impl Wire {
    pub fn to(target: SocketAddr) -> Self {
        Self::rewriting(target, ("", ""))
    }

    /// It puts the second text in the place of the first, which is as long.
    pub fn rewriting(target: SocketAddr, change: (&'static str, &'static str)) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let wire = Self { address: listener.local_addr().unwrap(), ends: Arc::default() };
        let ends = Arc::clone(&wire.ends);
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(target) else { continue };
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    std::thread::spawn(move || pass_on(from, to, change));
                }
                ends.lock().unwrap().extend([near, far]);
            }
        });
        wire
    }

    /// For the connections that it has now. New ones work.
    pub fn fall_silent(&self) {
        self.ends.lock().unwrap().iter().for_each(|end| fall_silent(&SockRef::from(end)));
    }
}

fn pass_on(mut from: TcpStream, mut to: TcpStream, (old, new): (&str, &str)) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        if let Some(at) = memchr::memmem::find(&buffer[..length], old.as_bytes()) {
            buffer[at..at + new.len()].copy_from_slice(new.as_bytes());
        }
        if to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}

/// The kernel drops all that comes for this socket, as a firewall does that has lost its state.
pub fn fall_silent(socket: &socket2::Socket) {
    const RETURN: u16 = 6;
    socket.attach_filter(&[SockFilter::new(RETURN, 0, 0, 0)]).unwrap();
}
