//! Frames that a port's owner must see before they go on, and the port's pings.

use super::Datapath;
use crate::{
    base::{
        io::{Buffer, Burst, Io},
        units::Instant,
    },
    dataplane::auto::Probe,
    router::{icmp::Icmp, task::Task},
};

/// The most bursts that leave one ingress pipeline in a poll. With only one, a busy worker would
/// never catch up with a backlog.
const BURSTS_PER_POLL: usize = 2;

impl<I: Io> Datapath<'_, I> {
    /// Shows `frames` to the worker that owns `port`, which may lower their windows, and then
    /// passes them on or queues them in its ingress pipeline. Returns their bytes.
    #[inline(never)]
    pub(super) fn inspect(&mut self, frames: &mut Vec<I::Buffer>, port: u16) -> usize {
        let bytes = |frames: &[I::Buffer]| frames.iter().map(|frame| frame.frame().len()).sum();
        let Some(egress) = self.output.ports[port].egress() else {
            let received = bytes(frames);
            frames.drain(..).for_each(|frame| self.dispatch(Task::Inspect { port }, frame));
            return received;
        };
        let Some(stage) = &mut egress.ingress else {
            egress.queue.pipeline.steer(frames, self.now);
            return self.pass_on(frames, port);
        };
        let (received, count) = (bytes(frames), frames.len());
        stage.on_received(frames, self.now);
        let replies = count - frames.len();
        stage.refresh(&mut egress.queue, self.now);
        egress.queue.pipeline.steer(frames, self.now);
        stage.enqueue(frames, self.now);
        self.output.ports.consumed += replies as u64;
        self.pass_on(frames, port);
        received
    }

    /// Passes on what this worker's ingress pipelines release, and sends the pings that are due.
    /// Returns when there will be more.
    #[inline]
    pub fn run_ingress(&mut self) -> Instant {
        let mut due = Instant::NEVER;
        for at in 0..self.output.ports.with_ingress.len() {
            due = due.min(self.run_ingress_of(self.output.ports.with_ingress[at]));
        }
        due
    }

    #[inline(never)]
    fn run_ingress_of(&mut self, port: u16) -> Instant {
        let (now, mut due) = (self.now, Instant::NEVER);
        for _ in 0..BURSTS_PER_POLL {
            let Some(stage) = self.output.ports[port].ingress() else { break };
            let (mut burst, probe) = (Burst::new(), stage.next_probe(now));
            due = stage.release(&mut burst, now);
            probe.into_iter().for_each(|probe| self.send_probe(&probe, port));
            self.with_scratch(|datapath, released| {
                released.extend(burst.drain(..));
                datapath.pass_on(released, port);
            });
            if due > now {
                break;
            }
        }
        due
    }

    fn send_probe(&mut self, probe: &Probe, port: u16) {
        if let Some(request) = Icmp::echo_request(self.shared, probe.reflector, probe.echo, port) {
            self.send_reply(&request);
        }
    }
}
