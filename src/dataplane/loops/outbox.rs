//! Where the ends of a loop put the messages that they have for their peer.

use std::net::SocketAddr;

use super::{Encapsulation, security::Cipher};
use crate::{
    base::{
        io::{Buffer, Burst},
        stats::DropReason,
    },
    wire::{EmitError, View},
};

/// The buffers of a loop's port, and its account of frames that are made and dropped.
pub(crate) trait Pool {
    type Buffer: Buffer;

    /// A new frame of `len` bytes, as `fill` writes it. A failure is counted as a drop.
    fn generate(
        &mut self,
        len: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<(), EmitError>,
    ) -> Option<Self::Buffer>;

    fn count_drops(&mut self, reason: DropReason, frames: usize);
}

pub(crate) struct Outbox<'a, P: Pool> {
    pub encapsulation: &'a Encapsulation,
    pub peer: SocketAddr,
    pub pool: P,
    /// The messages so far. Whoever adds one makes sure that there is room.
    pub frames: &'a mut Burst<P::Buffer>,
}

impl<P: Pool> Outbox<'_, P> {
    /// Adds a message of the handshake. Those are never encrypted.
    pub fn push_handshake(&mut self, header: impl View) {
        self.push(None, header, 0, |_| {});
    }

    /// Adds a message with a body of `body_len` bytes, as `write_body` fills them.
    pub(super) fn push<H: View>(
        &mut self,
        cipher: Option<&Cipher>,
        header: H,
        body_len: usize,
        write_body: impl FnOnce(&mut [u8]),
    ) {
        let Self { encapsulation, peer, .. } = *self;
        let frame = self.pool.generate(encapsulation.frame_len(H::LEN + body_len), |frame| {
            encapsulation.emit_frame(frame, peer, cipher, header, write_body)
        });
        self.frames.extend(frame);
    }
}
