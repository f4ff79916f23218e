//! Who is calling, and what that lets them see.

use std::fmt::Display;

use axum::http::request::Parts;
use serde::{Deserialize, Serialize};
use thorn_core::internal::StatisticsScope;
use thorn_core::{BoxError, DeliveryQuery, SubscriptionQuery};

/// Tells the router who made a request. A closure from `&Parts` to `Option<Caller>` is one.
pub trait Authenticate: Send + Sync + 'static {
    /// `None` is answered with 401, and an error with 503.
    fn authenticate(
        &self,
        request: &Parts,
    ) -> impl Future<Output = Result<Option<Caller>, BoxError>> + Send;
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

/// Someone who has been authenticated.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[must_use]
pub struct Caller {
    pub(crate) role: Role,
    pub(crate) owner: Option<String>,
    /// `None` for an operator of every tenant.
    pub(crate) tenant: Option<String>,
}

impl Caller {
    /// Sees and changes everything, in every tenant unless one is set.
    pub fn operator() -> Self {
        Self { role: Role::Operator, owner: None, tenant: None }
    }

    /// A customer, who has only their own subscriptions and deliveries. The tenant is `default`
    /// unless set.
    pub fn owner(owner: impl Display) -> Self {
        Self {
            role: Role::Owner,
            owner: Some(owner.to_string()),
            tenant: Some("default".to_owned()),
        }
    }

    /// An owner who may also publish events in its tenant.
    pub fn service(name: impl Display) -> Self {
        Self { role: Role::Service, ..Self::owner(name) }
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

    pub(crate) fn statistics_scope(&self) -> StatisticsScope {
        StatisticsScope { tenant: self.tenant.clone(), owner: self.owner.clone() }
    }

    /// The caller, narrowed to a tenant and an owner that the request names. `None` if they are
    /// someone else's.
    pub(crate) fn narrowed(&self, tenant: Option<String>, owner: Option<String>) -> Option<Self> {
        let join = |own: &Option<String>, asked: Option<String>| match (own, asked) {
            (Some(own), Some(asked)) if *own != asked => None,
            (own, asked) => Some(asked.or(own.clone())),
        };
        Some(Self {
            role: self.role,
            tenant: join(&self.tenant, tenant)?,
            owner: join(&self.owner, owner)?,
        })
    }
}
