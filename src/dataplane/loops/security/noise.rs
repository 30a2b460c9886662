//! The steps of the Noise handshake, which give a session its keys.
//!
//! The pattern is NNpsk0. The configured key authenticates both ends, and a Diffie-Hellman of two
//! ephemeral keys gives forward secrecy. These come from the operating system, never from a seed.

use std::collections::HashMap;

use snow::{Builder, HandshakeState};

use super::{Cipher, Key, cipher::Keys};
use crate::wire::lgcc::v2::{Exchange, NoiseMessage};

const PROTOCOL: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";
const PROLOGUE_LABEL: &[u8] = b"lotka loop 2";

/// The loop for which a step is taken.
#[derive(Clone, Copy)]
pub(crate) struct Party<'a> {
    pub slot: u16,
    pub loop_id: u16,
    pub key: &'a Key,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Step {
    /// The sender writes the first message.
    Initiate,
    /// The receiver reads that, writes the second, and gets its keys.
    Respond,
    /// The sender reads the second, and gets its keys.
    Finish,
}

/// The end of a loop that a reply is for.
pub(crate) enum Side {
    Sender,
    Receiver,
}

pub(super) struct Request {
    step: Step,
    slot: u16,
    loop_id: u16,
    psk: [u8; 32],
    /// The fields that the handshake is bound to, and the Noise message that is to be read.
    exchange: Exchange,
}

pub(crate) struct Reply {
    pub slot: u16,
    pub(super) step: Step,
    /// That of the request, which tells whether the loop still waits for this reply.
    pub(super) nonce: u64,
    /// `None` if the step failed, or gives none.
    pub(super) message: Option<NoiseMessage>,
    pub(super) keys: Option<Keys>,
}

impl Party<'_> {
    pub(super) fn request(self, step: Step, exchange: Exchange) -> Request {
        Request { step, slot: self.slot, loop_id: self.loop_id, psk: self.key.psk(), exchange }
    }
}

impl Request {
    fn start(&self) -> Option<HandshakeState> {
        let Exchange { greeting, continues, .. } = self.exchange;
        let prologue = [
            PROLOGUE_LABEL,
            &self.loop_id.to_be_bytes(),
            &greeting.preamble.session.to_bytes(),
            &greeting.nonce.to_bytes(),
            &continues.to_bytes(),
        ]
        .concat();
        let builder = Builder::new(PROTOCOL.parse().ok()?);
        let builder = builder.psk(0, &self.psk).ok()?.prologue(&prologue).ok()?;
        if self.step == Step::Initiate {
            builder.build_initiator()
        } else {
            builder.build_responder()
        }
        .ok()
    }
}

impl Reply {
    pub fn side(&self) -> Side {
        if self.step == Step::Respond { Side::Receiver } else { Side::Sender }
    }
}

/// The handshakes that wait for their second message: at most one for each slot.
#[derive(Default)]
pub(super) struct Noise(HashMap<u16, HandshakeState>);

impl Noise {
    pub fn answer(&mut self, request: &Request) -> Reply {
        let (message, keys) = self.take_step(request).unwrap_or((None, None));
        let nonce = request.exchange.greeting.nonce.get();
        Reply { slot: request.slot, step: request.step, nonce, message, keys }
    }

    fn take_step(&mut self, request: &Request) -> Option<(Option<NoiseMessage>, Option<Keys>)> {
        let mut state = match request.step {
            Step::Finish => self.0.remove(&request.slot)?,
            _ => request.start()?,
        };
        if request.step != Step::Initiate {
            state.read_message(&request.exchange.noise, &mut []).ok()?;
        }
        let mut message = None;
        if request.step != Step::Finish {
            state.write_message(&[], message.insert([0; size_of::<NoiseMessage>()])).ok()?;
        }
        if request.step == Step::Initiate {
            self.0.insert(request.slot, state);
            return Some((message, None));
        }
        // Noise's own transport cannot work in place, and authenticates no header.
        let (data, feedback) = state.dangerously_get_raw_split();
        let (sealing, opening) =
            if state.is_initiator() { (data, feedback) } else { (feedback, data) };
        let keys = Keys { sealing: Cipher::new(&sealing)?, opening: Cipher::new(&opening)? };
        Some((message, Some(keys)))
    }
}
