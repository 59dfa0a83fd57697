//! A minimal HTTP client, which lets a test set the exact headers and see the response's bytes
//! unchanged.

use std::io::{Read, Write};
use std::net::TcpStream;

pub struct Page {
    pub status: u16,
    head: String,
    pub body: Vec<u8>,
}

impl Page {
    pub fn fetch(address: &str, method_and_path: &str, headers: &str, body: &[u8]) -> Self {
        let (mut stream, mut bytes) = (TcpStream::connect(address).unwrap(), Vec::new());
        let head = format!(
            "{method_and_path} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n",
            body.len()
        );
        stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
        // A server that refuses early may reset the connection after its response.
        let _ = stream.read_to_end(&mut bytes);
        let body = bytes.split_off(memchr::memmem::find(&bytes, b"\r\n\r\n").unwrap() + 4);
        let head = String::from_utf8(bytes).unwrap();
        Self { status: head[9..12].parse().unwrap(), head, body }
    }

    pub fn header(&self, name: &str) -> &str {
        self.head
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
            .unwrap_or_default()
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }
}
