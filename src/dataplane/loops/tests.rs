//! The two ends of a loop, told anything by their peer.

use proptest::{collection::vec, prelude::*};
use zerocopy::IntoBytes;

use super::{rate_control::RateControl, *};
use crate::{
    base::units::{Duration, Instant, Rate},
    congestion::lgcc::{self, Algorithm},
    wire::{
        View,
        flow::Hasher,
        lgcc::{DATA, Feedback, Preamble, Version, v1::Data},
    },
};

const MAX_RATE: Rate = Rate::from_bps(500_000_000);

fn settings() -> impl Strategy<Value = Settings> {
    (any::<[bool; 2]>(), 0..3_usize, 0..3_usize).prop_map(|([is_auto, drains], one, other)| {
        Settings {
            controller: lgcc::Settings {
                algorithm: [Algorithm::Hybrid, Algorithm::Dual, Algorithm::PrimalDual][one],
                ..Default::default()
            },
            max_rate: MAX_RATE,
            is_auto,
            jitter: Some(Duration::from_millis(3)),
            drains,
            repairs: true,
            sharing: [Sharing::Rate, Sharing::VirtualQueue, Sharing::Equilibrium][one],
            weighting: [Weighting::Fixed(3), Weighting::Flows, Weighting::Cost][other],
        }
    })
}

/// Words of every order of magnitude, and those just below the wrap.
fn word() -> impl Strategy<Value = u32> {
    (any::<u32>(), 0..=32_u32, 0..8).prop_map(|(number, shift, kind)| {
        let small = number.checked_shr(shift).unwrap_or(0);
        if kind == 0 { !small } else { small }
    })
}

fn message<M: View + std::fmt::Debug>() -> impl Strategy<Value = M> {
    vec(word().prop_map(u32::to_be), M::LEN / 4)
        .prop_map(|words| M::read_from_bytes(words.as_bytes()).expect("whole words"))
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn no_report_takes_a_sender_beyond_its_limits(
        settings in settings(),
        reports in vec((message::<Feedback>(), [word(), word(), word(), word()]), 1..60),
    ) {
        let (mut rate_control, mut now) = (RateControl::new(settings), Instant::START);
        rate_control.restart(now);
        for (mut report, [pause, age, in_flight, own_link]) in reports {
            now = now + Duration::from_nanos(pause.into());
            report.timestamp.set(now.wrapping_micros().wrapping_sub(age));
            let own_link = Rate::from_bps(own_link.into());
            rate_control.on_report(report, in_flight.into(), own_link, now);

            let stats = rate_control.stats();
            prop_assert!(stats.rate_bps <= report.rate.get() && rate_control.rate <= own_link.min(MAX_RATE));
            prop_assert!((0.0..1.0).contains(&stats.mark_fraction), "{stats:?}");
            prop_assert!(rate_control.report_gap() > Duration::ZERO);
            prop_assert!(rate_control.excess(now) <= u64::from(in_flight) + u64::from(report.backlog.get()));
        }
    }

    #[test]
    fn no_header_gets_a_sender_more_than_the_exit_has(
        settings in settings(),
        headers in vec((message::<Data>(), 0..2_usize, [word(), word(), word()]), 1..60),
    ) {
        let (exits, mut now) = ([Exit::new(24)], Instant::START);
        let (local, versions) = ([198, 18, 0, 1].into(), Versions::ALL);
        let encapsulation = Encapsulation { local, udp_port: 1, id: 1, key: None, versions };
        let receiver = |slot| Receiver::new(settings, &encapsulation, slot, fastrand::Rng::with_seed(slot.into()));
        let (mut receivers, mut memory) = ([1, 2].map(receiver), RepairMemory::<()>::new(Hasher::new([1, 2])));
        let sessions = receivers.each_ref().map(|receiver| receiver.responder.offered());
        for (sequence, (mut header, index, [pause, capacity, backlog])) in (1..).zip(headers) {
            now = now + Duration::from_nanos(pause.into());
            exits[0].publish(Rate::from_bps(capacity.into()), 0);
            header.progress.preamble = Preamble::new(Version::One, DATA, sessions[index]);
            header.progress.sequence.set(sequence);
            let receiver = &mut receivers[index];
            let arrival = receiver.on_progress(&header.progress, &mut memory, now);
            prop_assert!(arrival.is_ok_and(|arrival| arrival != Arrival::Late));
            receiver.on_v1_header(&header);
            receiver.on_packet(20 + pause as usize % 9000, backlog % 2 == 0);
            receiver.on_delivery(34 + pause % 9000, Some(0));

            if let Some(report) = receiver.poll(&exits, || backlog.into(), now) {
                prop_assert!(report.rate.get() <= capacity.into(), "{report:?}");
                prop_assert!(report.marked.get() <= report.packets.get());
            }
            prop_assert!((0.0..=1.0).contains(&receiver.stats().share) && receiver.weight() > 0);
            prop_assert!(exits[0].price.load().is_finite() && exits[0].upstream_cost.load().is_finite());
        }
    }
}
