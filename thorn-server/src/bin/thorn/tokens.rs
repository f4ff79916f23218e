//! `thorn token`.

use serde_json::json;
use thorn_diesel::Thorn;
use thorn_server::{Caller, Tokens};

use crate::Result;
use crate::args::Token;
use crate::output::{self, print_line};

pub async fn manage(thorn: Thorn, command: Token, as_json: bool) -> Result {
    let tokens = Tokens::new(thorn);
    match command {
        Token::Create { owner, tenant, service } => {
            let token = tokens
                .create(
                    if service { Caller::service(owner) } else { Caller::owner(owner) }
                        .tenant(tenant),
                )
                .await?;
            if as_json {
                print_line(json!({ "token": token.expose() }))
            } else {
                print_line(token.expose())
            }
        }
        Token::List if as_json => print_line(json!(tokens.list().await?)),
        Token::List => output::table(
            tokens.list().await?,
            &["id", "role", "owner", "tenant", "created_at"],
            "No tokens. Make one with `thorn token create`.",
        ),
        Token::Revoke { token } => {
            tokens.revoke(&token).await?;
            output::done(as_json, "Revoked.")
        }
    }
}
