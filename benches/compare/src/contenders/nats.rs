//! Measures core NATS, as an example of a fast message broker. Everyone subscribes to one subject,
//! over as many connections as capcast's crowd has proxy links. Nobody acknowledges a message, so
//! NATS has less to do than a SIP notifier.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use capcast_loadgen::process::microseconds_each;
use capcast_loadgen::{Makeup, scenario};

use super::{Sample, storm};
use crate::machine::{Machine, free_address};

const SETTLE: Duration = Duration::from_millis(300);

pub fn measure(machine: &Machine, crowd: Makeup, bytes: usize) -> Result<Sample> {
    let (folder, address) = (machine.folder()?, free_address()?);
    // By default it would drop a link that has a whole fan-out waiting.
    std::fs::write(
        folder.path().join("nats.conf"),
        format!("listen: {address}\nmax_pending: 2GB\n"),
    )?;
    let mut command = Command::new("nats-server");
    command.args(["-c", "nats.conf"]).current_dir(&folder);
    let mut process =
        machine.start(&mut command, &[machine.server_core], &folder.path().join("log"))?;
    process.await_port(address)?;

    let each = crowd.subscribers / crowd.proxy_links;
    let join =
        |subscriptions| Client::join(TcpStream::connect(address)?, subscriptions, crowd.patience);
    let links = (0..crowd.proxy_links).map(|_| join(each)).collect::<Result<Vec<_>>>()?;
    let (mut publisher, document) = (join(0)?, scenario::document(&storm(), bytes));
    let publication =
        [format!("PUB alerts {}\r\n", document.len()).as_bytes(), &document, b"\r\n"].concat();
    std::thread::sleep(SETTLE);

    let (before, started) = (process.cpu_time()?, Instant::now());
    publisher.0.get_mut().write_all(&publication)?;
    let read = |mut link: Client| {
        std::thread::spawn(move || (0..each).try_for_each(|_| link.skip_to("MSG ")).map(|()| link))
    };
    let readers: Vec<_> = links.into_iter().map(read).collect();
    let links = readers.into_iter().map(|reader| reader.join().expect("reading does not panic"));
    let _still_open = links.collect::<Result<Vec<_>>>()?;
    let last_ms = started.elapsed().as_secs_f64() * 1e3;
    std::thread::sleep(SETTLE);
    let cpu = microseconds_each(process.cpu_time()? - before, (each * crowd.proxy_links).into());
    Ok(Sample { cpu, last_ms, ..Sample::default() })
}

struct Client(BufReader<TcpStream>);

impl Client {
    fn join(mut stream: TcpStream, subscriptions: u32, patience: Duration) -> Result<Self> {
        let requests: String =
            (0..subscriptions).map(|id| format!("SUB alerts {id}\r\n")).collect();
        stream.set_read_timeout(Some(patience))?;
        stream
            .write_all(format!("CONNECT {{\"verbose\":false}}\r\n{requests}PING\r\n").as_bytes())?;
        let mut client = Self(BufReader::with_capacity(256 << 10, stream));
        client.skip_to("PONG").map(|()| client)
    }

    /// Reads past the next line that starts so, and past its payload if it is a message.
    fn skip_to(&mut self, start: &str) -> Result<()> {
        let mut line = String::new();
        while !line.starts_with(start) {
            line.clear();
            ensure!(
                self.0.read_line(&mut line)? > 0 && !line.starts_with("-ERR"),
                "NATS hung up: {line}"
            );
        }
        if let Some((_, length)) = line.strip_prefix("MSG ").and_then(|rest| rest.rsplit_once(' '))
        {
            io::copy(
                &mut self.0.by_ref().take(length.trim().parse::<u64>()? + 2),
                &mut io::sink(),
            )?;
        }
        Ok(())
    }
}
