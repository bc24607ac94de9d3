//! The hash that places keys in shards, and that random numbers are drawn from.

/// SHA-256 of the parts, cut to 128 bits. It places keys in shards, so it can never change.
pub fn digest(parts: &[&[u8]]) -> u128 {
    let mut context = ring::digest::Context::new(&ring::digest::SHA256);
    for part in parts {
        context.update(&(part.len() as u32).to_le_bytes());
        context.update(part);
    }
    context.finish().as_ref()[..16].iter().fold(0, |number, byte| number << 8 | u128::from(*byte))
}

pub fn key_hash(key: &str) -> u64 {
    (digest(&[key.as_bytes()]) >> 64) as u64
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_hash_of_a_key_is_stable() {
        assert_eq!(super::key_hash("home"), 0x5d77_196f_5b90_b07d);
    }
}
