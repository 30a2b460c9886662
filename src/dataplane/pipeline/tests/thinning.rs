//! Which ACKs `edge` drops.

use etherparse::{TcpHeader, TcpOptionElement as Opt};

use super::{edge::EDGE, *};

/// Changes the fifth ACK of ten.
type Edit = fn(&mut Datagram, &mut TcpHeader);

/// The numbers of those of ten ACKs that leave, if they have waited for `millis`.
fn survivors(ends: [&str; 2], millis: u64, edit: Edit) -> Vec<usize> {
    let ack = |number: u32| {
        let (mut ip, mut tcp) = (Datagram::new(ends[0], ends[1]), TcpHeader::new(7, 80, 1, 2000));
        // The numbers wrap around on the way.
        (tcp.ack, tcp.acknowledgment_number) = (true, (number * 2896).wrapping_sub(5000));
        tcp.set_options(&[Opt::Noop, Opt::Noop, Opt::Timestamp(100 + number, 5)]).unwrap();
        ip.len = 0;
        if number == 4 {
            edit(&mut ip, &mut tcp);
        }
        let mut frame = Vec::new();
        ip.headers().tcp_header(tcp).write(&mut frame, &vec![0; ip.len]).unwrap();
        frame
    };
    let (mut pipeline, acks) = (pipeline(EDGE), Vec::from_iter((0..10).map(ack)));
    acks.iter().for_each(|ack| pipeline.put_frame(Origin::NO_LOOP, ack, Instant::START));
    let left: Vec<_> = std::iter::from_fn(|| pipeline.next(at_millis(millis)))
        .map(|buffer| acks.iter().position(|ack| ack == buffer.frame()).unwrap())
        .collect();
    assert_eq!(pipeline.drops().total() as usize + left.len(), acks.len());
    assert_eq!((pipeline.bytes(), pipeline.is_empty()), (0, true));
    left
}

const ENDS: [[&str; 2]; 2] = [["198.18.0.2", "198.18.1.2"], ["2001:db8::2", "2001:db8:1::2"]];

#[test]
fn only_acks_that_have_had_to_wait_are_thinned() {
    for ends in ENDS {
        assert_eq!(survivors(ends, 1, |_, _| ()).len(), 10);
        assert_eq!(survivors(ends, 3, |_, _| ()), [9]);
        assert_eq!(survivors(ends, 3, |_, tcp| tcp.window_size += 3), [9]);
    }
}

#[test]
fn an_ack_with_news_is_never_thinned() {
    const SACK: Opt = Opt::SelectiveAcknowledgement((20_000, 21_000), [None; 3]);
    let news: [(&str, Edit); 14] = [
        ("SACK", |_, tcp| tcp.set_options(&[Opt::Noop, Opt::Noop, SACK]).unwrap()),
        ("another option", |_, tcp| tcp.options.as_mut_slice()[..2].copy_from_slice(&[172, 2])),
        ("ECE", |_, tcp| tcp.ece = true),
        ("CWR", |_, tcp| tcp.cwr = true),
        ("AccECN", |_, tcp| tcp.ns = true),
        ("CE", |ip, _| ip.ecn = Ecn::Ce),
        ("FIN", |_, tcp| tcp.fin = true),
        ("RST", |_, tcp| tcp.rst = true),
        ("data", |ip, _| ip.len = 1),
        ("a lowered window", |_, tcp| tcp.window_size = 1800),
        ("a raised window", |_, tcp| tcp.window_size = 2200),
        ("a closed window", |_, tcp| tcp.window_size = 0),
        ("what the next repeats", |_, tcp| tcp.acknowledgment_number += 2896),
        ("more than the next", |_, tcp| tcp.acknowledgment_number += 5000),
    ];
    for ends in ENDS {
        for (name, edit) in news {
            let left = survivors(ends, 3, edit);
            assert!(left.contains(&4) && left.len() <= 3, "{left:?} leave with {name}");
        }
    }
}
