//! Names on shared servers.

/// A name that no other test has, in this run or another.
pub fn unique_name() -> String {
    format!("thorn_test_{}", uuid::Uuid::now_v7().simple())
}

/// A server's URL from the environment, or its usual one on this machine.
#[cfg(any(feature = "postgres", feature = "mysql"))]
pub fn server(variable: &str, usual: &str) -> url::Url {
    std::env::var(variable).as_deref().unwrap_or(usual).parse().unwrap()
}
