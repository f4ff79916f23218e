//! The SMTP client. It gives each command itself, since the meaning of a refusal depends on which
//! was refused.

use std::path::PathBuf;
use std::time::Duration;

use lettre::message::Mailbox;
use lettre::message::header::{ContentType, MIME_VERSION_1_0};
use lettre::transport::smtp::authentication::{Credentials, DEFAULT_MECHANISMS};
use lettre::transport::smtp::client::{AsyncSmtpConnection, Certificate, Tls, TlsParameters};
use lettre::transport::smtp::extension::MailBodyParameter::EightBitMime;
use lettre::transport::smtp::extension::{ClientId, Extension, MailParameter};
use lettre::transport::smtp::{Error as SmtpError, commands};
use tokio::time::timeout;

use super::email::Mail;
use super::smtp_refusal::{Stage, failed_at};
use super::{AttemptResult, DecryptedTarget, Message, ResultKind, SmtpTls};
use crate::error::{BoxError, Error, Result};
use crate::subscription::secret::Secret;

const QUIT_TIMEOUT: Duration = Duration::from_secs(1);

/// The mail server, and whom mail comes from.
pub(crate) struct SmtpOptions {
    pub host: Option<String>,
    pub port: u16,
    pub tls: SmtpTls,
    pub root_ca: Option<PathBuf>,
    /// `None` for the name of this machine.
    pub hello_name: Option<String>,
    pub user: Option<String>,
    pub password: Option<Secret>,
    pub timeout: Duration,
    pub from_name: String,
    pub from_address: String,
}

pub(super) struct Smtp {
    host: String,
    port: u16,
    tls: Tls,
    hello_name: ClientId,
    credentials: Option<Credentials>,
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
        let name =
            Some(options.from_name.replace(char::is_control, " ")).filter(|name| !name.is_empty());
        Ok(Self {
            host: host.to_owned(),
            port: options.port,
            tls: tls(host, options).map_err(|error| Error::setting("THORN_SMTP_TLS", error))?,
            hello_name: options.hello_name.clone().map(ClientId::Domain).unwrap_or_default(),
            credentials: credentials(options),
            from: Mailbox::new(name, from),
            timeout: options.timeout,
        })
    }

    pub async fn send(
        &self,
        mail: Mail<'_>,
        message: &Message,
        target: &DecryptedTarget,
    ) -> AttemptResult {
        let email = match self.build_email(mail, message) {
            Ok(email) => email,
            Err(error) => return AttemptResult::failure(ResultKind::PermanentError, error),
        };
        let limit = target.timeout(message, self.timeout);
        let conversation = async {
            let mut connection = self.connect().await.map_err(failed_at(Stage::Session))?;
            let result = self.submit(&mut connection, &email).await;
            Ok((connection, result.unwrap_or_else(|failure| failure)))
        };
        match timeout(limit, conversation).await {
            Ok(Ok((mut connection, result))) => {
                // The result stands, whatever becomes of the `QUIT`.
                let _ = timeout(QUIT_TIMEOUT, connection.abort()).await;
                result
            }
            Ok(Err(failure)) => failure,
            Err(_) => AttemptResult::timed_out(limit),
        }
    }

    /// Opens a connection that is secured and signed in, as far as the settings ask for that.
    async fn connect(&self) -> Result<AsyncSmtpConnection, SmtpError> {
        let implicit = match &self.tls {
            Tls::Wrapper(parameters) => Some(parameters.clone()),
            _ => None,
        };
        let server = (self.host.as_str(), self.port);
        let mut connection =
            AsyncSmtpConnection::connect_tokio1(server, None, &self.hello_name, implicit, None)
                .await?;
        let upgrade = match &self.tls {
            Tls::Required(parameters) => Some(parameters),
            Tls::Opportunistic(parameters) if connection.can_starttls() => Some(parameters),
            _ => None,
        };
        if let Some(parameters) = upgrade {
            connection.starttls(parameters.clone(), &self.hello_name).await?;
        }
        if let Some(credentials) = &self.credentials {
            connection.auth(DEFAULT_MECHANISMS, credentials).await?;
        }
        Ok(connection)
    }

    async fn submit(
        &self,
        connection: &mut AsyncSmtpConnection,
        email: &lettre::Message,
    ) -> Result<AttemptResult, AttemptResult> {
        let content = email.formatted();
        let mut parameters = Vec::new();
        // The subject and the body are encoded, so only an address can be other than ASCII.
        if !content.is_ascii() {
            if !connection.server_info().supports_feature(Extension::SmtpUtfEight) {
                let reason = "an address is not ASCII, and the mail server has no SMTPUTF8";
                return Err(AttemptResult::failure(ResultKind::Refused, reason));
            }
            parameters = vec![MailParameter::SmtpUtfEight, MailParameter::Body(EightBitMime)];
        }
        let sender = commands::Mail::new(Some(self.from.email.clone()), parameters);
        connection.command(sender).await.map_err(failed_at(Stage::Session))?;
        for address in email.envelope().to() {
            let recipient = commands::Rcpt::new(address.clone(), Vec::new());
            connection.command(recipient).await.map_err(failed_at(Stage::Recipient))?;
        }
        connection.command(commands::Data).await.map_err(failed_at(Stage::Content))?;
        let answer = connection.message(&content).await.map_err(failed_at(Stage::Content))?;
        Ok(AttemptResult {
            status: Some(answer.code().into()),
            response: answer.first_line().map(str::to_owned),
            ..AttemptResult::ACCEPTED
        })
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
            .header(MIME_VERSION_1_0)
            .header(ContentType::TEXT_PLAIN)
            .body(mail.body)?)
    }
}

fn credentials(options: &SmtpOptions) -> Option<Credentials> {
    let password = options.password.as_ref().map(Secret::expose);
    if options.user.is_none() && password.is_some() {
        tracing::warn!("THORN_SMTP_PASSWORD is not used; to sign in, set THORN_SMTP_USER too");
    }
    options.user.as_ref().map(|user| (user, password.unwrap_or_default()).into())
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
