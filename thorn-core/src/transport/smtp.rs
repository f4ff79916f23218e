//! The SMTP client.

use std::path::PathBuf;
use std::time::Duration;

use lettre::message::Mailbox;
use lettre::message::header::ContentType;
use lettre::transport::smtp::client::{Certificate, Tls, TlsParameters};
use lettre::{AsyncSmtpTransport, AsyncTransport, Tokio1Executor};

use super::email::Mail;
use super::{AttemptResult, Message, ResultKind, SmtpTls};
use crate::error::{BoxError, Error, Result};
use crate::subscription::secret::Secret;

/// The mail server, and whom mail comes from.
pub(crate) struct SmtpOptions {
    pub host: Option<String>,
    pub port: u16,
    pub tls: SmtpTls,
    pub root_ca: Option<PathBuf>,
    pub user: Option<String>,
    pub password: Option<Secret>,
    pub timeout: Duration,
    pub from_name: String,
    pub from_address: String,
}

pub(super) struct Smtp {
    client: AsyncSmtpTransport<Tokio1Executor>,
    from: Mailbox,
    timeout: Duration,
}

impl Smtp {
    pub fn new(options: &SmtpOptions) -> Result<Self> {
        let host = options.host.as_deref();
        let host = host.ok_or_else(|| {
            Error::setting("THORN_SMTP_HOST", "the mail provider is smtp, so name the server")
        })?;
        let from = options.from_address.parse();
        let from = from.map_err(|_| {
            Error::setting(
                "THORN_MAIL_FROM_ADDRESS",
                "write one plain address, as in thorn@example.com",
            )
        })?;
        let tls = tls(host, options).map_err(|error| Error::setting("THORN_SMTP_TLS", error))?;
        let mut client = AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(host)
            .port(options.port)
            .tls(tls);
        if let Some(user) = &options.user {
            client = client.credentials(
                (user, options.password.as_ref().map_or("", |secret| secret.expose())).into(),
            );
        }
        let name =
            Some(options.from_name.replace(char::is_control, " ")).filter(|name| !name.is_empty());
        Ok(Self {
            client: client.build(),
            from: Mailbox::new(name, from),
            timeout: options.timeout,
        })
    }

    pub async fn send(&self, mail: Mail<'_>, message: &Message) -> AttemptResult {
        let email = match self.build_email(mail, message) {
            Ok(email) => email,
            Err(error) => return AttemptResult::failure(ResultKind::PermanentError, error),
        };
        let timeout = message.timeout(self.timeout);
        match tokio::time::timeout(timeout, self.client.send(email)).await {
            Ok(Ok(answer)) => AttemptResult {
                status: Some(answer.code().into()),
                response: answer.first_line().map(str::to_owned),
                ..AttemptResult::ACCEPTED
            },
            Ok(Err(error)) => {
                let kind = match error.status() {
                    Some(_) if error.is_permanent() => ResultKind::PermanentError,
                    Some(_) => ResultKind::Refused,
                    None => ResultKind::of_connection_error(&error),
                };
                AttemptResult {
                    status: error.status().map(Into::into),
                    ..AttemptResult::failure(kind, error)
                }
            }
            Err(_) => AttemptResult::timed_out(timeout),
        }
    }

    /// The `Message-ID` is the delivery's, so that a mailbox can drop a repeat.
    fn build_email(&self, mail: Mail<'_>, message: &Message) -> Result<lettre::Message, BoxError> {
        let id = format!("<{}@{}>", message.delivery, self.from.email.domain());
        let head = lettre::Message::builder()
            .from(self.from.clone())
            .to(Mailbox::new(None, mail.to.parse()?));
        Ok(head
            .message_id(Some(id))
            .subject(mail.subject)
            .header(ContentType::TEXT_PLAIN)
            .body(mail.body)?)
    }
}

fn tls(host: &str, options: &SmtpOptions) -> Result<Tls, BoxError> {
    let mut parameters = TlsParameters::builder(host.to_owned());
    if let Some(path) = &options.root_ca {
        parameters = parameters.add_root_certificate(Certificate::from_pem(&std::fs::read(path)?)?);
    }
    Ok(match options.tls {
        SmtpTls::None => Tls::None,
        SmtpTls::Auto if options.user.is_none() => Tls::Opportunistic(parameters.build_rustls()?),
        SmtpTls::Auto | SmtpTls::StartTls => Tls::Required(parameters.build_rustls()?),
        SmtpTls::Implicit => Tls::Wrapper(parameters.build_rustls()?),
    })
}
