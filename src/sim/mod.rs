//! Routers and hosts joined by links, on a virtual clock. Uses `router` and `config`.

mod network;

pub(crate) use network::{Frame, Host, Network, NodeId};
