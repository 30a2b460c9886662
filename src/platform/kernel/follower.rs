//! Decides when to read the kernel's events, when to dump its whole tables instead, and when to
//! give the router a new snapshot in place of the routes that have changed.

use std::{
    mem, thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use libc::{
    RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_IFADDR, RTNLGRP_IPV6_ROUTE, RTNLGRP_LINK,
    RTNLGRP_NEIGH, RTNLGRP_NEXTHOP,
};
use netlink_packet_route::RouteNetlinkMessage::{GetAddress, GetNeighbour, GetRoute};
use rustix::{io::Errno, net::RecvFlags};

use super::{
    Limits, News, Twin,
    cache::{Cache, Effect},
    socket::Socket,
};
use crate::base::{token_bucket::TokenBucket, units};

/// The netlink multicast groups whose events can change what the router should do.
const GROUPS: [u32; 7] = [
    RTNLGRP_LINK,
    RTNLGRP_NEIGH,
    RTNLGRP_IPV4_IFADDR,
    RTNLGRP_IPV6_IFADDR,
    RTNLGRP_IPV4_ROUTE,
    RTNLGRP_IPV6_ROUTE,
    RTNLGRP_NEXTHOP,
];
/// A burst of changes has ended after this long without one.
const QUIET_TIME: Duration = Duration::from_millis(10);
/// The longest that a change waits for its burst to end.
const BURST_LIMIT: Duration = Duration::from_millis(200);
/// So many changes in a row are passed on at once. Those of a longer burst are collected for
/// [`QUIET_TIME`] each, which spares the routing daemon's core.
const PROMPT_CHANGES: u64 = 16;
/// A dump can fail for lack of memory, so it is tried up to this many times.
const DUMP_ATTEMPTS: u32 = 3;

pub(crate) struct Follower {
    events: Socket,
    cache: Cache,
    /// Whether the cache has changed since the latest snapshot.
    has_changes: bool,
    /// Whether only a dump can tell what the kernel has.
    is_stale: bool,
    /// Whether routes changed during the latest dump, so that another must confirm it.
    is_unconfirmed: bool,
    /// When the work for the latest snapshot began, until it is over, and when the next may.
    busy_since: Option<Instant>,
    next_snapshot: Instant,
    prompt: TokenBucket,
    start: Instant,
    dumps: u64,
}

/// What one reading of the events found.
#[derive(Default)]
struct EventSummary {
    has_changes: bool,
    /// Whether an event may have been applied wrongly, so that a dump is needed.
    has_ambiguity: bool,
}

impl Follower {
    pub fn new(twins: Vec<Twin>, limits: Limits) -> Result<Self> {
        Ok(Self {
            events: Socket::subscribe(&GROUPS, limits.backlog).context("cannot open netlink")?,
            cache: Cache::new(twins, limits),
            has_changes: false,
            is_stale: true,
            is_unconfirmed: false,
            busy_since: None,
            next_snapshot: Instant::now(),
            prompt: TokenBucket::default(),
            start: Instant::now(),
            dumps: 0,
        })
    }

    /// Waits for a change, and returns it. The first call does not wait, and returns a snapshot. After
    /// an error, the follower must not be used again.
    ///
    /// Changes of a few routes are returned at once. The pause before a snapshot is at least as long
    /// as the previous one took to make and to apply. So a busy routing daemon keeps at least half of
    /// a core that it shares with this.
    pub fn next(&mut self) -> Result<News> {
        if let Some(since) = self.busy_since.take() {
            self.next_snapshot = Instant::now() + since.elapsed();
        }
        while !self.has_changes && !self.needs_dump() {
            self.is_stale |= self.read_events(RecvFlags::empty(), Instant::now())?.has_ambiguity;
        }
        if !self.prompt.take(
            QUIET_TIME.into(),
            PROMPT_CHANGES,
            units::Instant::START + self.start.elapsed().into(),
        ) {
            thread::sleep(QUIET_TIME);
        }
        let deadline = Instant::now() + QUIET_TIME;
        self.is_stale |= self.read_events(RecvFlags::DONTWAIT, deadline)?.has_ambiguity;
        if !self.needs_dump()
            && let Some(news) = self.cache.changed_routes()
        {
            self.has_changes = false;
            return Ok(news);
        }

        let earliest = self.next_snapshot;
        let deadline = earliest.max(Instant::now() + BURST_LIMIT);
        loop {
            thread::sleep(QUIET_TIME);
            let summary = self.read_events(RecvFlags::DONTWAIT, deadline)?;
            self.is_stale |= summary.has_ambiguity;
            if Instant::now() >= if summary.has_changes { deadline } else { earliest } {
                break;
            }
        }

        self.busy_since = Some(Instant::now());
        if self.needs_dump() {
            self.refresh()?;
        }
        self.has_changes = false;
        Ok(News::All(self.cache.snapshot(self.dumps)))
    }

    fn needs_dump(&self) -> bool {
        self.is_stale || self.is_unconfirmed || self.cache.table.has_room_again()
    }

    /// Takes events until there are none or `deadline` has passed.
    fn read_events(&mut self, mut flags: RecvFlags, deadline: Instant) -> Result<EventSummary> {
        let (mut summary, mut has_overflowed) = (EventSummary::default(), false);
        loop {
            let outcome = self.events.receive(flags, |message| {
                let effect = self.cache.take_event(message);
                summary.has_changes |= effect != Effect::None;
                summary.has_ambiguity |= effect == Effect::Ambiguous;
                self.is_stale |= effect == Effect::Unknown;
            });
            match outcome {
                Ok(()) => {}
                Err(Errno::AGAIN) => break,
                Err(Errno::NOBUFS) => (has_overflowed, summary.has_changes) = (true, true),
                Err(error) => return Err(error).context("cannot read from netlink"),
            }
            // After an overflow the kernel drops events in silence, until the socket is empty.
            if !has_overflowed && Instant::now() >= deadline {
                break;
            }
            flags = RecvFlags::DONTWAIT;
        }
        self.is_stale |= has_overflowed;
        self.has_changes |= summary.has_changes;
        Ok(summary)
    }

    fn refresh(&mut self) -> Result<()> {
        let was_stale = mem::take(&mut self.is_stale);
        let mut outcome = self.dump();
        for _ in 1..DUMP_ATTEMPTS {
            outcome = outcome.or_else(|_| {
                thread::sleep(BURST_LIMIT);
                self.dump()
            });
        }
        outcome?;
        // Events from during the dump may be in it already. Their ambiguity is ignored, since it
        // is normal for them not to match the dump.
        let was_disturbed =
            self.read_events(RecvFlags::DONTWAIT, Instant::now() + BURST_LIMIT)?.has_changes;
        self.cache.table.end_dump(was_disturbed);
        self.is_unconfirmed = was_disturbed && was_stale;
        Ok(())
    }

    fn dump(&mut self) -> Result<()> {
        let socket = &mut Socket::open().context("cannot open netlink")?;
        // The kernel reports that a link went down before it removes the link's routes. Asking
        // about the twins waits until it has finished.
        self.cache.twins.iter().try_for_each(Twin::ensure_exists)?;
        self.cache.start_dump();
        self.dumps += 1;
        let (addresses, neighbors, routes) = Default::default();
        [GetAddress(addresses), GetNeighbour(neighbors), GetRoute(routes)]
            .into_iter()
            .try_for_each(|request| socket.dump(request, |message| self.cache.take_dumped(message)))
            .context("cannot read the kernel's tables")
    }
}
