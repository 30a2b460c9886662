//! ICMP and ICMPv6: errors about packets that could not be delivered, and answers to pings.

use std::net::IpAddr;

use super::{
    reply::{Payload, Refusal, Reply, reversed},
    shared::Shared,
};
use crate::{
    base::{
        stats::DropReason,
        token_bucket::TokenBucket,
        units::{Duration, Instant},
    },
    dataplane::route::NextHop,
    wire::{
        View,
        icmp::{self, Echo, Problem},
        ip::{self, IpFields, Packet},
    },
};

/// An IPv4 error has the precedence of internetwork control, and the type of service of the
/// packet that it is about (RFC 1812, section 4.3.2.5).
const INTERNETWORK_CONTROL: u8 = 0xc0;
const TYPE_OF_SERVICE: u8 = 0x1c;

/// Each worker sends at most 1,000 errors a second, after a burst of 50 (RFC 4443, section 2.4f).
const ERROR_SPACING: Duration = Duration::from_millis(1);
const ERROR_BURST: u64 = 50;

/// One worker's ICMP, whose state is the token bucket that limits its errors.
#[derive(Default)]
pub(super) struct Icmp {
    errors: TokenBucket,
}

impl Icmp {
    /// Takes a token for one error, and returns false if there is none. TCP resets use them too.
    pub fn take_error_token(&mut self, now: Instant) -> bool {
        self.errors.take(ERROR_SPACING, ERROR_BURST, now)
    }

    /// The error that reports `problem` with the IP packet `offender`, which arrived on `port`.
    /// There is none where the RFCs forbid one, or beyond the rate limit.
    pub fn error<'a, B>(
        &mut self,
        shared: &Shared<B>,
        offender: &'a [u8],
        port: u16,
        problem: Problem,
        now: Instant,
    ) -> Option<Reply<'a>> {
        let IpFields { source, destination, traffic_class, .. } =
            Packet::parse(offender).filter(icmp::may_report)?.ip_fields;
        let way_out = shared.way_back(source, port)?;
        let is_for_us = shared.routing.interface(port).owns(destination)
            || shared.routing.lookup(destination) == NextHop::Local;
        // As in Linux, an IPv6 error names the port by which the packet arrived, if that is known.
        let own_address = match source {
            _ if is_for_us => destination,
            IpAddr::V6(_) if problem != Problem::HostUnreachable => {
                shared.own_address(port, source)?
            }
            _ => shared.own_address(way_out.port, source)?,
        };
        if !self.take_error_token(now) {
            return None;
        }

        let version = icmp::Version::of(source);
        let longest = version.max_error_len.min(way_out.mtu.into());
        let room = longest - ip::header_len(source) - icmp::Header::LEN;
        let traffic_class = match source {
            IpAddr::V4(_) => INTERNETWORK_CONTROL | traffic_class & TYPE_OF_SERVICE,
            IpAddr::V6(_) => 0,
        };
        let ip_fields =
            IpFields { traffic_class, ..IpFields::new(own_address, source, version.protocol) };
        let header = icmp::Header::reporting(problem, source);
        let body = &offender[..room.min(offender.len())];
        Some(Reply { way_out, ip_fields, payload: Payload::Icmp { header, body } })
    }

    /// A ping for `destination`, if the route to that leads out of `port`.
    pub fn echo_request<B>(
        shared: &Shared<B>,
        destination: IpAddr,
        echo: Echo,
        port: u16,
    ) -> Option<Reply<'static>> {
        let way_out = shared.way_back(destination, port).filter(|way| way.port == port)?;
        let version = icmp::Version::of(destination);
        let ip_fields =
            IpFields::new(shared.own_address(port, destination)?, destination, version.protocol);
        let header = icmp::Header::new(version.echo_request, 0, echo.parameter());
        Some(Reply { way_out, ip_fields, payload: Payload::Icmp { header, body: &[] } })
    }

    /// The answer from the address `own` to `packet`, which arrived on `port`, if it is a ping.
    pub fn echo_reply<'a, B>(
        shared: &Shared<B>,
        packet: &Packet<'a>,
        own: IpAddr,
        port: u16,
    ) -> Result<Reply<'a>, Refusal> {
        let (source, version) = (packet.ip_fields.source, icmp::Version::of(own));
        if !icmp::is_icmp(packet) || packet.payload.first() != Some(&version.echo_request) {
            return Err(Refusal::silent(DropReason::NoListener));
        }
        let (request, body) =
            icmp::Header::checked(packet).ok_or(Refusal::silent(DropReason::Malformed))?;
        let way_out = shared.way_back(source, port).ok_or(Refusal::silent(DropReason::NoRoute))?;
        // The router fragments only IPv4.
        if source.is_ipv6() && ip::header_len(source) + packet.payload.len() > way_out.mtu.into() {
            return Err(Refusal::silent(DropReason::TooBig));
        }
        let header = icmp::Header::new(version.echo_reply, 0, request.parameter);
        let ip_fields = reversed(&packet.ip_fields, own);
        Ok(Reply { way_out, ip_fields, payload: Payload::Icmp { header, body } })
    }
}
