//! The arguments of `token`.

use std::time::Duration;

use clap::Subcommand;
use thorn_core::internal::parse_duration;

#[derive(Subcommand)]
pub enum Token {
    /// Make a token and print it. It cannot be shown again
    Create {
        /// Whom it stands for
        #[arg(long)]
        owner: String,
        /// Their tenant
        #[arg(long, default_value = "default")]
        tenant: String,
        /// Let it publish events too
        #[arg(long)]
        service: bool,
        /// Let the service act for any owner of its tenant, and make their sign-in links
        #[arg(long, requires = "service")]
        for_owners: bool,
        /// Let it expire after this long, such as 12h or 90d
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        expires_in: Option<Duration>,
    },
    /// Make a link that signs an owner in to the console at THORN_CONSOLE_URL, once
    Link {
        /// Whom it signs in
        #[arg(long)]
        owner: String,
        /// Their tenant
        #[arg(long, default_value = "default")]
        tenant: String,
        /// For how long it can be opened, up to 1h [default: 10m]
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        expires_in: Option<Duration>,
    },
    /// List the tokens, open links and sessions, by id
    List,
    /// Revoke one
    Revoke {
        /// The token, or its id
        token: String,
    },
}
