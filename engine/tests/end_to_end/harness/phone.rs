//! A UDP subscriber for tests of a cluster. It stands in for anycast by choosing which node's port
//! each of its datagrams goes to.

use std::net::{SocketAddr, UdpSocket};

use capcast_protocol::sip::{Name, Status, Writer};

use super::{Agent, Received, Server};

/// A subscriber on UDP, who hears every node and chooses where its datagrams land.
pub struct Phone {
    socket: UdpSocket,
    pub request: String,
    pub cseq: u32,
    last_notify: u32,
}

impl Phone {
    pub fn subscribe(node: &Server) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let request = Agent::over(socket.try_clone().unwrap().into()).compose("SUBSCRIBE", "", "");
        let mut phone = Self { socket, request, cseq: 0, last_notify: 0 };
        let to = phone.refresh(node).header(Name::To).to_owned();
        phone.request =
            phone.request.replace("To: <sip:alerts@alerts.example>", &format!("To: {to}"));
        phone.notify(node);
        phone
    }

    fn receive(&self) -> (Received, SocketAddr) {
        let mut buffer = vec![0; 1 << 16];
        let (length, source) = self.socket.recv_from(&mut buffer).expect("nothing came");
        (Received(buffer[..length].to_vec()), source)
    }

    pub fn refresh(&mut self, node: &Server) -> Received {
        self.cseq += 1;
        let request = self
            .request
            .replace("CSeq: 1", &format!("CSeq: {}", self.cseq))
            .replace("z9hG4bK", &format!("z9hG4bK{}-", self.cseq));
        self.socket.send_to(request.as_bytes(), node.address).unwrap();
        let (response, source) =
            std::iter::repeat_with(|| self.receive()).find(|(one, _)| one.status() != 0).unwrap();
        assert_eq!(source, node.address);
        response
    }

    /// The next NOTIFY's body and source. Its answer lands on `node`.
    #[track_caller]
    pub fn notify(&mut self, node: &Server) -> (String, SocketAddr) {
        loop {
            let ((notify, source), mut answer) = (self.receive(), Vec::new());
            Writer::response(&mut answer, Status::OK, &notify.message(), source, "t").finish(b"");
            self.socket.send_to(&answer, node.address).unwrap();
            let cseq = notify.header(Name::CSeq).split(' ').next().unwrap().parse().unwrap();
            assert!(cseq >= self.last_notify, "CSeq went backwards");
            if cseq > std::mem::replace(&mut self.last_notify, cseq) {
                return (String::from_utf8_lossy(notify.body()).into_owned(), source);
            }
        }
    }

    #[track_caller]
    pub fn expect(&mut self, name: &str, owner: &Server, lands_on: &Server) {
        let (body, source) = std::iter::repeat_with(|| self.notify(lands_on))
            .find(|(body, _)| !body.is_empty())
            .unwrap();
        assert!(
            body.contains(&format!("<identifier>{name}<")) && source == owner.address,
            "{body} from {source}"
        );
    }
}
