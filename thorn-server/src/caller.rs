//! Who is calling, and what that lets them see.

use std::fmt::Display;

use axum::http::request::Parts;
use serde::{Deserialize, Serialize};
use thorn_core::internal::StatisticsScope;
use thorn_core::{BoxError, DeliveryQuery, SubscriptionQuery};

/// Tells the router who made a request. A closure from `&Parts` to `Option<Caller>` is one.
pub trait Authenticate: Send + Sync + 'static {
    /// Returns who made the request, or `None` if it has no valid credentials.
    ///
    /// The router answers `None` with 401.
    ///
    /// # Errors
    ///
    /// Fail if you cannot tell, as when your database is down. The router then answers with 503.
    fn authenticate(
        &self,
        request: &Parts,
    ) -> impl Future<Output = Result<Option<Caller>, BoxError>> + Send;

    /// Whether this accepts the tokens that [`Tokens`](crate::Tokens) stores.
    ///
    /// Return true if `authenticate` falls back on `Tokens`. With false, the default, the router
    /// makes no sign-in links, since they would not work.
    fn accepts_stored_tokens(&self) -> bool {
        false
    }
}

impl<F: Fn(&Parts) -> Option<Caller> + Send + Sync + 'static> Authenticate for F {
    async fn authenticate(&self, request: &Parts) -> Result<Option<Caller>, BoxError> {
        Ok(self(request))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Operator,
    Service,
    Owner,
}

/// The two tokens of one sign-in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum SignIn {
    /// The one in the link, which is good for nothing but to be exchanged for the other.
    Link,
    Session,
}

/// Who made a request to the API, which decides what they may see and change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[must_use]
pub struct Caller {
    pub(crate) role: Role,
    pub(crate) owner: Option<String>,
    /// `None` for an operator of every tenant.
    pub(crate) tenant: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) acts_for_owners: bool,
    /// `None` unless the caller has come by a sign-in link.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) sign_in: Option<SignIn>,
}

impl Caller {
    /// Whoever runs the application. They see and change everything, in every tenant unless one is
    /// set.
    pub fn operator() -> Self {
        Self {
            role: Role::Operator,
            owner: None,
            tenant: None,
            acts_for_owners: false,
            sign_in: None,
        }
    }

    /// A customer, who has only their own subscriptions and deliveries. The tenant is `default`
    /// unless set.
    pub fn owner(owner: impl Display) -> Self {
        Self {
            role: Role::Owner,
            owner: Some(owner.to_string()),
            tenant: Some("default".to_owned()),
            ..Self::operator()
        }
    }

    /// An owner who may also publish events in its tenant.
    pub fn service(name: impl Display) -> Self {
        Self { role: Role::Service, ..Self::owner(name) }
    }

    /// A service that may also act for any owner of its tenant, and make their sign-in links.
    ///
    /// It names the owner in a request, and reaches their subscriptions and deliveries by id. Those of
    /// the operator stay out of its reach.
    pub fn service_for_owners(name: impl Display) -> Self {
        Self { acts_for_owners: true, ..Self::service(name) }
    }

    /// Confines the caller to this tenant.
    pub fn tenant(self, tenant: impl Display) -> Self {
        Self { tenant: Some(tenant.to_string()), ..self }
    }

    /// A query for the subscriptions that the caller may see.
    pub(crate) fn subscriptions(&self) -> SubscriptionQuery {
        let mut query = SubscriptionQuery::new();
        if let Some(tenant) = &self.tenant {
            query = query.tenant(tenant);
        }
        if let Some(owner) = &self.owner {
            query = query.owner(owner);
        }
        query
    }

    /// A query for the deliveries that the caller may see.
    pub(crate) fn deliveries(&self) -> DeliveryQuery {
        let mut query = DeliveryQuery::new();
        if let Some(tenant) = &self.tenant {
            query = query.tenant(tenant);
        }
        if let Some(owner) = &self.owner {
            query = query.owner(owner);
        }
        query
    }

    /// A scope that has all that it may act for. What is found in it still needs [`Self::may_act_for`].
    pub(crate) fn widened(&self) -> Self {
        Self { owner: self.owner.clone().filter(|_| !self.acts_for_owners), ..self.clone() }
    }

    /// Whether it has the rights of `owner`, which is `None` for the operator, in its own tenant.
    pub(crate) fn may_act_for(&self, owner: Option<&str>) -> bool {
        self.role == Role::Operator
            || self.owner.as_deref() == owner
            || (self.acts_for_owners && owner.is_some())
    }

    pub(crate) fn may_make_links(&self) -> bool {
        self.role == Role::Operator || self.acts_for_owners
    }

    pub(crate) fn statistics_scope(&self) -> StatisticsScope {
        StatisticsScope { tenant: self.tenant.clone(), owner: self.owner.clone() }
    }

    /// The caller, narrowed to a tenant and an owner that the request names. `None` if they are
    /// someone else's.
    pub(crate) fn narrowed(&self, tenant: Option<String>, owner: Option<String>) -> Option<Self> {
        let is_other_tenant = tenant.is_some() && self.tenant.is_some() && tenant != self.tenant;
        let is_other_owner = owner.is_some() && !self.may_act_for(owner.as_deref());
        (!is_other_tenant && !is_other_owner).then(|| Self {
            tenant: tenant.or(self.tenant.clone()),
            owner: owner.or(self.owner.clone()),
            ..self.clone()
        })
    }
}
