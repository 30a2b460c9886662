//! A loop's configured key. It authenticates the handshake, and all of protocol 1, by HMAC-SHA-256
//! cut to 128 bits (RFC 4868).

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::wire::lgcc::TAG_LEN;

/// No message starts like this, so no tag on the wire is a part of the pre-shared key.
const PSK_LABEL: &[u8] = b"lotka loop 2 psk";

#[derive(Clone)]
pub(crate) struct Key(Hmac<Sha256>);

impl Key {
    /// A shorter secret could be guessed from recorded messages.
    pub const MIN_LEN: usize = 16;

    pub fn new(secret: &[u8]) -> Option<Self> {
        Hmac::new_from_slice(secret).ok().filter(|_| secret.len() >= Self::MIN_LEN).map(Self)
    }

    fn over(&self, header: &[u8], packet: &[u8]) -> Hmac<Sha256> {
        self.0.clone().chain_update(header).chain_update(packet)
    }

    pub fn sign(&self, header: &[u8], packet: &[u8], tag: &mut [u8; TAG_LEN]) {
        tag.copy_from_slice(&self.over(header, packet).finalize().into_bytes()[..TAG_LEN]);
    }

    /// Takes the same time whichever byte is wrong.
    pub fn verifies(&self, header: &[u8], packet: &[u8], tag: &[u8; TAG_LEN]) -> bool {
        self.over(header, packet).verify_truncated_left(tag).is_ok()
    }

    /// The pre-shared key of the Noise handshake.
    pub(super) fn psk(&self) -> [u8; 32] {
        self.over(PSK_LABEL, &[]).finalize().into_bytes().into()
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.0.clone().finalize() == other.0.clone().finalize()
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Key")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tags_are_those_of_rfc_4231() {
        // Test case 5, the truncated one.
        let (key, mut tag) = (Key::new(&[0x0c; 20]).unwrap(), [0; TAG_LEN]);
        key.sign(b"Test With ", b"Truncation", &mut tag);
        assert_eq!(u128::from_be_bytes(tag), 0xa3b6167473100ee06e0c796c2955552b);
        assert!(key.verifies(b"Test With ", b"Truncation", &tag));
        assert!(!key.verifies(b"Test With ", b"Truncatioo", &tag));
    }
}
