//! Encrypting a session's messages in place, with AES-256-GCM.
//!
//! A message's envelope stays readable, and is both the nonce and the associated data. It names
//! the kind and the sequence number, and no pair of those is used twice under one key. The tag
//! follows the envelope, so a frame grows only at its front:
//!
//! ```text
//! plain:      [ unused   | envelope | rest            ]
//! encrypted:  [ envelope | tag      | rest, encrypted ]
//! ```

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

use crate::wire::{
    EmitError, View,
    lgcc::{TAG_LEN, v2::Envelope},
};

const _: () = assert!(Envelope::LEN == NONCE_LEN);
const FRONT_LEN: usize = Envelope::LEN + TAG_LEN;

/// The key for one direction of one session.
pub(crate) struct Cipher(LessSafeKey);

impl Cipher {
    pub(super) fn new(key: &[u8; 32]) -> Option<Self> {
        UnboundKey::new(&AES_256_GCM, key).ok().map(LessSafeKey::new).map(Self)
    }

    /// Encrypts the message that starts [`TAG_LEN`] bytes into `bytes`.
    #[inline]
    pub fn seal(&self, bytes: &mut [u8]) -> Result<(), EmitError> {
        let (front, rest) = bytes.split_first_chunk_mut::<FRONT_LEN>().ok_or(EmitError)?;
        let envelope = *front.last_chunk().ok_or(EmitError)?;
        let nonce = Nonce::assume_unique_for_key(envelope);
        let tag = self.0.seal_in_place_separate_tag(nonce, Aad::from(envelope), rest);
        front[Envelope::LEN..].copy_from_slice(tag.map_err(|_| EmitError)?.as_ref());
        front[..Envelope::LEN].copy_from_slice(&envelope);
        Ok(())
    }

    /// Decrypts `bytes`, and returns the message if it is authentic. It ends where `bytes` does.
    #[inline]
    pub fn open<'a>(&self, bytes: &'a mut [u8]) -> Option<&'a [u8]> {
        let (front, rest) = bytes.split_first_chunk_mut::<FRONT_LEN>()?;
        let (envelope, tag) = (*front.first_chunk()?, *front.last_chunk::<TAG_LEN>()?);
        let nonce = Nonce::assume_unique_for_key(envelope);
        self.0
            .open_in_place_separate_tag(nonce, Aad::from(envelope), tag.into(), rest, 0..)
            .ok()?;
        front[TAG_LEN..].copy_from_slice(&envelope);
        Some(&bytes[TAG_LEN..])
    }
}

/// One end's keys for a session.
pub(crate) struct Keys {
    pub sealing: Cipher,
    pub opening: Cipher,
}
