//! Warnings about what is valid in a config, but probably a mistake.

use std::path::Path;

use super::{Config, ConfigError};
use crate::dataplane::loops::Key;

/// The key in the example configs in `conf/`.
pub(crate) const PLACEHOLDER_KEY: &str = "replace this with the output of `openssl rand -hex 32`";

impl Config {
    /// [`Config::load`] for a config that is to carry real traffic.
    pub(crate) fn load_and_warn(path: &Path) -> Result<Self, ConfigError> {
        let (config, placeholder) = (Self::load(path)?, Key::new(PLACEHOLDER_KEY.as_bytes()));
        for loop_config in
            config.loops.iter().filter(|loop_config| loop_config.encapsulation.key == placeholder)
        {
            log::warn!(
                "loop" = loop_config.name.as_str();
                "the key of the examples is public, so anyone can pass for the peer; \
                 make one with `openssl rand -hex 32`"
            );
        }
        for warning in config.subscribers.iter().flat_map(|subscribers| &subscribers.warnings) {
            log::warn!("{warning}");
        }
        Ok(config)
    }
}
