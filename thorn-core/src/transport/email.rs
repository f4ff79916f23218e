//! Delivery as a mail, whose body is the event in the `notification` format.

use std::str::FromStr;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::{
    AttemptResult, Channel, DecryptedTarget, Message, RequestPreview, ResultKind, Transport,
};
use crate::error::{Error, Result};
use crate::subscription::Format;
use crate::text::cut;

/// What becomes of mail.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum MailProvider {
    /// It is written to the log.
    #[default]
    Log,
    /// It goes to `smtp_host`. This needs the feature `email`.
    Smtp,
    /// It is dropped.
    None,
}

/// How the connection to the mail server is secured.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SmtpTls {
    /// With STARTTLS if the server offers it, and always if there is a password.
    #[default]
    Auto,
    /// With STARTTLS, or not at all.
    StartTls,
    /// With TLS from the first byte, as on port 465.
    Implicit,
    /// In no way.
    None,
}

impl FromStr for MailProvider {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name.to_ascii_lowercase().as_str() {
            "log" => Ok(Self::Log),
            "smtp" => Ok(Self::Smtp),
            "none" => Ok(Self::None),
            _ => Err(Error::invalid("mail provider", format!("{name:?} is not smtp, log or none"))),
        }
    }
}

impl FromStr for SmtpTls {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name.to_ascii_lowercase().as_str() {
            "auto" => Ok(Self::Auto),
            "starttls" => Ok(Self::StartTls),
            "implicit" => Ok(Self::Implicit),
            "none" => Ok(Self::None),
            _ => Err(Error::invalid(
                "TLS mode",
                format!("{name:?} is not auto, starttls, implicit or none"),
            )),
        }
    }
}

/// What becomes of mail, and how its subject starts.
pub(crate) struct MailOptions {
    pub provider: MailProvider,
    pub subject_prefix: String,
    /// Whether the settings name a mail server, used or not.
    pub has_smtp_host: bool,
    #[cfg(feature = "email")]
    pub smtp: super::SmtpOptions,
}

pub(super) struct Mail<'a> {
    pub to: &'a str,
    pub subject: String,
    pub body: String,
}

/// The transport for `mailto:` targets.
pub(crate) struct Mailer {
    options: MailOptions,
    #[cfg(feature = "email")]
    smtp: Option<super::smtp::Smtp>,
}

impl Mailer {
    pub fn new(options: MailOptions) -> Result<Self> {
        let wants_smtp = options.provider == MailProvider::Smtp;
        if wants_smtp && !cfg!(feature = "email") {
            return Err(Error::setting(
                "THORN_MAIL_PROVIDER",
                "this build has no SMTP client; turn on the `email` feature",
            ));
        }
        if options.has_smtp_host && options.provider == MailProvider::Log {
            tracing::warn!(
                "THORN_SMTP_HOST is set, but mail is only logged; to send it, set \
                 THORN_MAIL_PROVIDER=smtp"
            );
        }
        Ok(Self {
            #[cfg(feature = "email")]
            smtp: wants_smtp.then(|| super::smtp::Smtp::new(&options.smtp)).transpose()?,
            options,
        })
    }
}

impl Transport for Mailer {
    fn open(self: Arc<Self>, target: DecryptedTarget) -> Result<Arc<dyn Channel>, String> {
        Ok(Arc::new(MailChannel { mailer: self, target }))
    }
}

struct MailChannel {
    mailer: Arc<Mailer>,
    target: DecryptedTarget,
}

impl MailChannel {
    fn compose(&self, message: &Message) -> Result<Mail<'_>, String> {
        let event = &message.event;
        let about =
            event.subject.as_deref().map(|subject| format!(" subject: {}", cut(subject, 500)));
        let test = if event.is_test() { " (test)" } else { "" };
        let subject = format!(
            "{} Event type: {}{}{test}",
            self.mailer.options.subject_prefix,
            event.name,
            about.unwrap_or_default()
        );
        Ok(Mail {
            to: self.target.address.expose().trim_start_matches("mailto:"),
            subject: subject.trim_start().replace(char::is_control, " "),
            body: Format::Notification.render(message, &self.target)?,
        })
    }
}

impl Channel for MailChannel {
    fn attempt<'a>(&'a self, message: &'a Message) -> BoxFuture<'a, AttemptResult> {
        Box::pin(async move {
            let mail = match self.compose(message) {
                Ok(mail) => mail,
                Err(error) => return AttemptResult::failure(ResultKind::PermanentError, error),
            };
            #[cfg(feature = "email")]
            if let Some(smtp) = &self.mailer.smtp {
                return smtp.send(mail, message, &self.target).await;
            }
            let mut response = "not sent: the mail provider is `none`";
            if self.mailer.options.provider == MailProvider::Log {
                tracing::info!(to = mail.to, subject = mail.subject, body = mail.body, "mail");
                response = "written to the log: the mail provider is `log`";
            }
            AttemptResult { response: Some(response.to_owned()), ..AttemptResult::ACCEPTED }
        })
    }

    fn preview(&self, message: &Message) -> Result<RequestPreview, String> {
        let Mail { to, subject, body } = self.compose(message)?;
        Ok((vec![("to".to_owned(), to.to_owned()), ("subject".to_owned(), subject)], body.into()))
    }
}
