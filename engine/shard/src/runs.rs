//! Handing a proxy's datagrams to the kernel in runs (UDP GSO), which cross its stack as one.
//!
//! Those of a run must be of one size, and dialogs differ in length. So the shorter messages get
//! spaces before the value of Content-Length, as RFC 3261 §7.3.1 allows.

use capcast_model::flow::DatagramFlow;
use capcast_model::limits::UNFRAGMENTED_BYTES;
use capcast_notifier::outgoing::Outgoing;
use memchr::memmem;

use crate::ring::Chunks;

/// The kernel does not fragment a run's datagrams, so they must fit Ethernet.
const LARGEST_IPV4_BYTES: usize = 1472;
const LARGEST_IPV6_BYTES: usize = 1452;
/// With the largest, this keeps a run within 64 kB.
const LONGEST_RUN: usize = 44;
const MOST_PADDING: usize = 128;

pub struct Run {
    pub flow: DatagramFlow,
    pub chunks: Chunks,
    /// The size of each datagram, if there are several. Each is then one chunk.
    pub stride: Option<u16>,
}

/// Empties `datagrams`. Those for one peer keep their order.
pub fn gather(
    datagrams: &mut Vec<(DatagramFlow, Outgoing)>,
    may_join: bool,
    mut send: impl FnMut(Run),
) {
    let may_join = may_join && datagrams.iter().any(|(flow, _)| flow.ends.trusted);
    if may_join {
        datagrams.sort_by_key(|(flow, _)| flow.ends.trusted.then_some(flow.ends.peer));
    }
    let mut rest = datagrams.drain(..);
    while let Some(&(flow, _)) = rest.as_slice().first() {
        if !(may_join && flow.ends.trusted) {
            let (_, datagram) = rest.next().expect("it was just looked at");
            send(Run { flow, chunks: datagram.into_chunks(), stride: None });
            continue;
        }
        let (count, size) = measure(rest.as_slice());
        let mut chunks = Chunks::new();
        for (_, mut datagram) in rest.by_ref().take(count) {
            pad(&mut datagram, size);
            chunks.extend(datagram.into_chunks());
        }
        send(Run { flow, chunks, stride: (count > 1).then_some(size as u16) });
    }
}

/// How many of the first datagrams can go together, and at what size.
fn measure(datagrams: &[(DatagramFlow, Outgoing)]) -> (usize, usize) {
    let (flow, first) = &datagrams[0];
    let (mut smallest, mut largest) = (first.len(), first.len());
    let most = if flow.ends.peer.is_ipv4() { LARGEST_IPV4_BYTES } else { LARGEST_IPV6_BYTES };
    let joins = |(next, datagram): &&(DatagramFlow, Outgoing)| {
        let (low, high) = (smallest.min(datagram.len()), largest.max(datagram.len()));
        let fits = next == flow
            && high <= most.min(low + MOST_PADDING)
            && (low <= UNFRAGMENTED_BYTES) == (high <= UNFRAGMENTED_BYTES)
            && datagram.whole().is_some_and(|bytes| bytes.starts_with(b"NOTIFY "));
        if fits {
            (smallest, largest) = (low, high);
        }
        fits
    };
    (datagrams.iter().take(LONGEST_RUN).take_while(joins).count().max(1), largest)
}

fn pad(datagram: &mut Outgoing, size: usize) {
    const HEADER: &[u8] = b"\r\nContent-Length:";
    let (missing, bytes) = (size - datagram.len(), datagram.buffer());
    if missing > 0 {
        let value = memmem::find(bytes, HEADER).expect("a NOTIFY gives its length") + HEADER.len();
        bytes.splice(value..value, std::iter::repeat_n(b' ', missing));
    }
}

#[cfg(test)]
mod tests {
    use capcast_model::flow::Ends;
    use capcast_protocol::sip::Message;

    use super::*;

    #[test]
    fn only_a_proxys_notifies_of_like_size_share_a_run_and_each_keeps_its_body() {
        let datagram = |(port, body): (u16, usize)| {
            let address = ([192, 0, 2, 1], port).into();
            let ends = Ends { local: address, peer: address, trusted: port != 9 };
            let text = format!(
                "NOTIFY sip:a SIP/2.0\r\nContent-Length: {body:04}\r\n\r\n{}",
                "x".repeat(body)
            );
            (DatagramFlow { listener: 0, ends }, text.into_bytes().into())
        };
        let mut sent = vec![(1, 800), (2, 800), (1, 850), (9, 800), (9, 800), (1, 0)];
        sent.extend([(1, 1250), (1, 1260), (1, 1500), (1, 1500)].into_iter().chain([(2, 790); 50]));
        let (mut datagrams, mut runs, mut received) =
            (sent.iter().copied().map(datagram).collect(), vec![], vec![]);
        gather(&mut datagrams, true, |Run { flow, chunks, stride }| {
            runs.push(chunks.len());
            let bytes: Vec<u8> =
                chunks.iter().flat_map(|chunk| chunk.text.iter().copied()).collect();
            let messages =
                bytes.chunks(stride.map_or(bytes.len(), usize::from)).filter_map(Message::parse);
            received.extend(messages.map(|message| (flow.ends.peer.port(), message.body().len())));
        });
        assert_eq!(runs, [1, 1, 2, 1, 1, 1, 1, 1, 44, 7]);
        sent.sort_by_key(|&(port, _)| port % 9);
        assert_eq!(received, sent);
    }
}
