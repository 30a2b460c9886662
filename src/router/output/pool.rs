//! The buffers and the accounts of one port, as a loop sees them.

use super::Output;
use crate::{
    base::{io::Io, stats::DropReason},
    dataplane::loops::Pool,
    wire::EmitError,
};

pub(in crate::router) struct PortPool<'a, 'b, I: Io> {
    output: &'a mut Output<'b, I>,
    port: u16,
}

impl<'b, I: Io> Output<'b, I> {
    #[inline]
    pub fn pool(&mut self, port: u16) -> PortPool<'_, 'b, I> {
        PortPool { output: self, port }
    }
}

impl<I: Io> Pool for PortPool<'_, '_, I> {
    type Buffer = I::Buffer;

    fn generate(
        &mut self,
        len: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<(), EmitError>,
    ) -> Option<I::Buffer> {
        self.output.generate(self.port, len, fill)
    }

    #[inline]
    fn count_drops(&mut self, reason: DropReason, frames: usize) {
        self.output.ports[self.port].counters.drops.add(reason, frames);
    }
}
