//! A bare SIP endpoint that sends exactly what a test tells it to, so that it can also send faulty
//! messages or fail to answer.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::time::Duration;

use capcast_protocol::sip::{Frame, Framer, Message, Name, Status, Writer};
use socket2::{Domain, Socket, Type};

pub struct Received(pub Vec<u8>);

impl Received {
    pub fn message(&self) -> Message<'_> {
        Message::parse(&self.0).unwrap()
    }

    /// 0 for a request.
    pub fn status(&self) -> u16 {
        self.message().status().map_or(0, |status| status.0)
    }

    pub fn header(&self, name: Name) -> &str {
        self.message().get(name).unwrap_or_default()
    }

    pub fn body(&self) -> &[u8] {
        self.message().body()
    }
}

pub trait Layer: Read + Write {}
impl<T: Read + Write> Layer for T {}

pub struct Agent {
    pub socket: Socket,
    /// What runs over the socket, and its name in Via.
    layer: Option<(Box<dyn Layer>, &'static str)>,
    is_stream: bool,
    framer: Framer,
    received: VecDeque<Received>,
    requests: u32,
}

impl Agent {
    pub fn tcp(server: SocketAddr) -> Self {
        Self::connect(server, Type::STREAM)
    }

    /// It hears only what comes from `server`.
    pub fn udp(server: SocketAddr) -> Self {
        Self::connect(server, Type::DGRAM)
    }

    fn connect(server: SocketAddr, kind: Type) -> Self {
        let socket = Socket::new(Domain::for_address(server), kind, None).unwrap();
        socket.connect(&server.into()).unwrap();
        Self::over(socket)
    }

    pub fn over(socket: Socket) -> Self {
        socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        let is_stream = socket.r#type().unwrap() == Type::STREAM;
        if is_stream {
            socket.set_tcp_nodelay(true).unwrap();
        }
        Self {
            socket,
            layer: None,
            is_stream,
            framer: Framer::default(),
            received: VecDeque::new(),
            requests: 0,
        }
    }

    /// Puts a layer, such as TLS, on top of those that it has.
    pub fn wrapped<L: Layer + 'static>(
        mut self,
        name: &'static str,
        wrap: impl FnOnce(Box<dyn Layer>) -> L,
    ) -> Self {
        let below = self
            .layer
            .take()
            .map_or_else(|| Box::new(self.socket.try_clone().unwrap()) as _, |(layer, _)| layer);
        Self { layer: Some((Box::new(wrap(below)), name)), ..self }
    }

    fn stream(&mut self) -> &mut dyn Layer {
        self.layer.as_mut().map_or(&mut self.socket, |(layer, _)| &mut **layer)
    }

    pub fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap().as_socket().unwrap()
    }

    /// A request in a call of its own, for the event package. `headers` are more lines.
    pub fn compose(&mut self, method: &str, headers: &str, body: &str) -> String {
        self.requests += 1;
        let (address, number, transport) =
            (self.address(), self.requests, if self.is_stream { "TCP" } else { "UDP" });
        let transport = self.layer.as_ref().map_or(transport, |(_, name)| name);
        let headers: String = headers.lines().map(|line| format!("{line}\r\n")).collect();
        format!(
            "{method} sip:alerts@alerts.example SIP/2.0\r\nVia: SIP/2.0/{transport} {address};branch=z9hG4bK{number}\r\n\
             From: <sip:tester@client.example>;tag=t\r\nTo: <sip:alerts@alerts.example>\r\nCall-ID: {number}-{address}\r\n\
             CSeq: 1 {method}\r\nContact: <sip:tester@{address}>\r\nEvent: common-alerting-protocol\r\n\
             {headers}Content-Length: {}\r\n\r\n{body}",
            body.len()
        )
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.stream().write_all(bytes.as_ref()).unwrap();
    }

    /// The next message, or `None` if the server has closed the connection.
    #[track_caller]
    pub fn try_receive(&mut self) -> Option<Received> {
        let mut buffer = vec![0; 1 << 16];
        while self.received.is_empty() {
            let length = Some(self.stream().read(&mut buffer).expect("nothing came"))
                .filter(|&length| length > 0)?;
            if !self.is_stream {
                return Some(Received(buffer[..length].to_vec()));
            }
            let keep = |frame: Frame| {
                if let Frame::Message(message) = frame {
                    self.received.push_back(Received(message.bytes().to_vec()));
                }
            };
            self.framer.feed(&buffer[..length], keep).unwrap();
        }
        self.received.pop_front()
    }

    #[track_caller]
    pub fn exchange(&mut self, request: impl AsRef<[u8]>) -> Received {
        self.send(request);
        self.try_receive().unwrap()
    }

    /// Takes the next NOTIFY, and answers it.
    #[track_caller]
    pub fn notify(&mut self) -> Received {
        let notify = self.try_receive().unwrap();
        assert_eq!(notify.status(), 0);
        self.answer(&notify);
        notify
    }

    fn answer(&mut self, notify: &Received) {
        let (server, mut answer) = (self.socket.peer_addr().unwrap().as_socket(), Vec::new());
        Writer::response(&mut answer, Status::OK, &notify.message(), server.unwrap(), "t")
            .finish(b"");
        self.send(answer);
    }

    /// The status of a refresh, and the alert that was owed. Only the response waits for the disk,
    /// so either may come first.
    #[track_caller]
    pub fn refresh_for_alert(&mut self, request: impl AsRef<[u8]>) -> (u16, String) {
        self.send(request);
        let mut owed = None;
        loop {
            let received = self.try_receive().unwrap();
            if received.status() != 0 {
                return (received.status(), owed.unwrap_or_else(|| self.alert()));
            }
            self.answer(&received);
            if !received.body().is_empty() {
                owed = Some(String::from_utf8_lossy(received.body()).into_owned());
            }
        }
    }

    /// The body of the next NOTIFY that has one.
    #[track_caller]
    pub fn alert(&mut self) -> String {
        let notify = std::iter::repeat_with(|| self.notify())
            .find(|notify| !notify.body().is_empty())
            .unwrap();
        String::from_utf8_lossy(notify.body()).into_owned()
    }

    /// The next response, past any NOTIFYs.
    #[track_caller]
    pub fn status_of(&mut self, request: impl AsRef<[u8]>) -> u16 {
        self.send(request);
        std::iter::repeat_with(|| self.try_receive().unwrap().status())
            .find(|&status| status != 0)
            .unwrap()
    }

    /// Subscribes to everything, and gives the first NOTIFY.
    #[track_caller]
    pub fn subscribe(&mut self, headers: &str) -> Received {
        let request = self.compose("SUBSCRIBE", headers, "");
        assert_eq!(self.exchange(request).status(), 200);
        self.notify()
    }
}
