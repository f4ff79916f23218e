//! `thorn token`.

use serde_json::json;
use thorn_core::internal::{rfc3339, to_micros};
use thorn_diesel::Thorn;
use thorn_server::{Caller, SignInRequest, Tokens};

use crate::Result;
use crate::args::Token;
use crate::output::{self, Output, print_line};

pub async fn run(thorn: Thorn, command: Token, output: Output) -> Result {
    let tokens = Tokens::new(thorn);
    match command {
        Token::Create { owner, tenant, service, for_owners, expires_in } => {
            let caller = match (service, for_owners) {
                (true, true) => Caller::service_for_owners(owner),
                (true, false) => Caller::service(owner),
                (false, _) => Caller::owner(owner),
            };
            let caller = caller.tenant(tenant);
            let token = match expires_in {
                Some(lifetime) => tokens.create_expiring(caller, lifetime).await?,
                None => tokens.create(caller).await?,
            };
            output.print(json!({ "token": token.expose() }), token.expose())
        }
        Token::Link { owner, tenant, expires_in } => {
            let mut request = SignInRequest::owner(owner).tenant(tenant);
            if let Some(lifetime) = expires_in {
                request = request.expires_in(lifetime);
            }
            let link = tokens.sign_in_link(request).await?;
            let expires_at = rfc3339(to_micros(link.expires_at));
            output.print(
                json!({ "url": link.url.expose(), "expires_at": expires_at }),
                link.url.expose(),
            )
        }
        Token::List if output == Output::Json => print_line(json!(tokens.list().await?)),
        Token::List => output::table(
            tokens.list().await?,
            &[
                "id",
                "role",
                "owner",
                "tenant",
                "acts_for_owners",
                "sign_in",
                "created_at",
                "expires_at",
            ],
            "No tokens. Make one with `thorn token create`.",
        ),
        Token::Revoke { token } => {
            tokens.revoke(&token).await?;
            output.done("Revoked.")
        }
    }
}
