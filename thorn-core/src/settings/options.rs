//! Turns the settings into the options of each part. No part below this module sees [`Settings`].

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::Settings;
use crate::broker::{BrokerOptions, RelayOptions};
use crate::bus::HandlerOptions;
use crate::clock::micros;
use crate::event::EventOptions;
use crate::event::retry::RetryOptions;
use crate::event::reverse::Reverser;
use crate::resources::share_of_open_files;
use crate::subscription::OwnerLimits;
use crate::subscription::breaker::BreakerOptions;
use crate::subscription::guard::GuardOptions;
#[cfg(feature = "email")]
use crate::transport::SmtpOptions;
use crate::transport::{ClientOptions, MailOptions, WebhookOptions};
use crate::worker::WorkerOptions;

/// So many connections may be kept between requests, however few may be in flight.
const KEPT_CONNECTIONS: usize = 2048;

/// The default of `max_in_flight`. Each takes about 45 KiB with its connection, so this keeps a
/// busy worker under 128 MiB.
const USUAL_IN_FLIGHT: usize = 1536;

/// That default gives way to the limit on open files down to this, with no warning.
const ENOUGH_IN_FLIGHT: usize = 256;

impl Settings {
    pub(crate) fn event_options(
        &self,
        internal: BTreeSet<String>,
        reverser: Option<Arc<dyn Reverser>>,
    ) -> EventOptions {
        EventOptions {
            source: self.source.clone(),
            max_payload: self.max_payload.0,
            public_without_sender: self.public_without_sender,
            origin: self.origin,
            internal,
            reverser,
        }
    }

    fn retry_options(&self) -> RetryOptions {
        RetryOptions {
            enabled: self.retry,
            max: self.retry_max,
            delay: micros(self.retry_delay),
            backoff: self.retry_backoff,
            jitter: self.retry_jitter,
            max_delay: micros(self.retry_max_delay),
            schedule: self.retry_schedule.iter().copied().map(micros).collect(),
        }
    }

    #[doc(hidden)]
    pub fn owner_limits(&self) -> OwnerLimits {
        let usual_retries = match self.retry_schedule.len() {
            _ if !self.retry => 0,
            0 => self.retry_max as usize,
            scheduled => scheduled,
        };
        OwnerLimits {
            max_timeout: self.owner_max_timeout.unwrap_or(self.event_timeout),
            max_retries: self.owner_max_retries.map_or(usual_retries, |max| max as usize),
            min_retry_delay: self.owner_min_retry_delay,
            max_retry_delay: self.owner_max_retry_delay,
        }
    }

    fn breaker_options(&self) -> BreakerOptions {
        // Someone who asks for quick retries does not expect the breaker to wait longer than they
        // do.
        BreakerOptions {
            probe_interval: micros(self.probe_interval.min(self.retry_delay)),
            pause: micros(self.retry_delay.min(Duration::from_secs(1))),
            disable_after: micros(self.disable_after),
        }
    }

    pub(crate) fn guard_options(&self) -> GuardOptions {
        GuardOptions {
            origin: self.origin,
            https_only: self.https_only,
            allow_ports: self.allow_ports.clone(),
            allow_networks: self.allow_networks.clone(),
            owner_allow_networks: self.owner_allow_networks.clone(),
            block_networks: self.block_networks.clone(),
        }
    }

    pub(crate) fn webhook_options(&self) -> WebhookOptions {
        WebhookOptions {
            timeout: self.event_timeout,
            user_agent: self.user_agent.clone(),
            signer: self.hmac_signer,
            client: ClientOptions {
                proxy: self.proxy.clone(),
                root_ca: self.root_ca.clone(),
                max_kept: self.max_kept_connections(),
            },
        }
    }

    /// Each host keeps as many as it has had in flight at once, and their peaks do not coincide.
    fn max_kept_connections(&self) -> usize {
        share_of_open_files().min(self.wanted_in_flight().saturating_mul(2).max(KEPT_CONNECTIONS))
    }

    fn wanted_in_flight(&self) -> usize {
        let usual = || share_of_open_files().clamp(ENOUGH_IN_FLIGHT, USUAL_IN_FLIGHT);
        self.max_in_flight.unwrap_or_else(usual)
    }

    pub(crate) fn mail_options(&self) -> MailOptions {
        MailOptions {
            provider: self.mail_provider,
            subject_prefix: self.mail_subject_prefix.clone(),
            has_smtp_host: self.smtp_host.is_some(),
            #[cfg(feature = "email")]
            smtp: SmtpOptions {
                host: self.smtp_host.clone(),
                port: self.smtp_port,
                tls: self.smtp_tls,
                root_ca: self.root_ca.clone(),
                hello_name: self.smtp_hello_name.clone(),
                user: self.smtp_user.clone(),
                password: self.smtp_password.clone(),
                timeout: self.smtp_timeout,
                from_name: self.mail_from_name.clone(),
                from_address: self.mail_from_address.clone(),
            },
        }
    }

    pub(crate) fn handler_options(&self) -> HandlerOptions {
        HandlerOptions {
            entries: self.declared.handlers.clone(),
            allow_unknown: false,
            timeout: self.handler_timeout,
        }
    }

    pub(crate) fn worker_options(&self) -> WorkerOptions {
        WorkerOptions {
            enabled: self.is_sending(),
            lease: self.lease,
            poll_interval: self.poll_interval,
            shutdown_timeout: self.shutdown_timeout,
            retention: self.retention,
            max_in_flight: self.wanted_in_flight(),
            max_in_flight_per_target: self.max_in_flight_per_target,
            retry_after_max: self.retry_after_max,
            retry: self.retry_options(),
            owner_limits: self.owner_limits(),
            breaker: self.breaker_options(),
        }
    }

    pub(crate) fn relay_options(&self) -> RelayOptions {
        RelayOptions {
            lease: self.lease,
            retention: self.retention,
            poll_interval: self.poll_interval,
            shutdown_timeout: self.shutdown_timeout,
        }
    }

    pub(crate) fn broker_options(&self) -> BrokerOptions {
        BrokerOptions {
            url: self.broker_url.clone(),
            exchange: self.broker_exchange.clone(),
            queues: self.broker_queues,
            root_ca: self.root_ca.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_are_tested_with_the_default_settings() {
        let settings = Settings::default();
        assert_eq!(settings.retry_options(), RetryOptions::defaults());
        assert_eq!(settings.breaker_options(), BreakerOptions::defaults());
        assert_eq!(settings.guard_options(), GuardOptions::defaults());
    }
}
