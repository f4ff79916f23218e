//! The hash behind series keys, idempotent ids and the identity of a subscription.

/// 128 bits that stand for `parts`, where a column could not index the parts themselves.
pub fn digest(parts: &[&str]) -> [u8; 16] {
    let mut hash = ring::digest::Context::new(&ring::digest::SHA256);
    for part in parts {
        hash.update(&(part.len() as u64).to_be_bytes());
        hash.update(part.as_bytes());
    }
    let mut bits = [0; 16];
    bits.copy_from_slice(&hash.finish().as_ref()[..16]);
    bits
}
