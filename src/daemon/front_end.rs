//! The server behind an attachment's socket, which speaks one of two protocols.

use serde::{Deserialize, Serialize};

use crate::format::attachment::AttachOptions;
use crate::{nbd, vhost};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Protocol {
    VhostUser,
    Nbd,
}

impl Protocol {
    pub fn of(options: &AttachOptions) -> Self {
        match options.nbd {
            true => Self::Nbd,
            false => Self::VhostUser,
        }
    }
}

/// Dropping it disconnects the clients, and blocks until nothing more will reach the volume.
pub enum FrontEnd {
    VhostUser(vhost::Server),
    Nbd(nbd::Server),
}

impl FrontEnd {
    pub fn connected(&self) -> bool {
        match self {
            Self::VhostUser(server) => server.connected(),
            Self::Nbd(server) => server.connected(),
        }
    }

    /// Whether a vhost-user front end is connected, and has begun the handshake.
    pub fn handshaken(&self) -> Option<bool> {
        match self {
            Self::VhostUser(server) => Some(server.handshaken()),
            Self::Nbd(_) => None,
        }
    }

    /// Why the last guest was not served.
    pub fn problem(&self) -> Option<String> {
        match self {
            Self::VhostUser(server) => server.problem(),
            Self::Nbd(server) => server.problem(),
        }
    }

    /// NBD has no way to tell a client. The next one to connect gets the new size.
    pub fn size_changed(&self) {
        if let Self::VhostUser(server) = self {
            server.size_changed();
        }
    }
}
