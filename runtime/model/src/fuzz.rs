//! For tests: small random changes to sound input.

use fastrand::Rng;

/// One small change, of the sorts that reach a decoder's edges.
pub fn garble(bytes: &mut Vec<u8>, rng: &mut Rng) {
    let Some(at) = rng.choice(0..bytes.len()) else { return };
    match rng.u8(..8) {
        0 | 1 => bytes[at] ^= 1 << rng.u8(..8),
        2 => bytes[at] = rng.u8(..4),
        // The codec's forms of the greatest numbers of 32 and 64 bits.
        3 => _ = bytes.splice(at..=at, [252, 255, 255, 255, 255]),
        4 => _ = bytes.splice(at..=at, [253, 255, 255, 255, 255, 255, 255, 255, 255]),
        5 => _ = bytes.drain(at..rng.usize(at..=bytes.len())),
        6 => _ = bytes.splice(at..at, bytes[rng.usize(..=at)..at].to_vec()),
        _ => _ = bytes.splice(at..at, rng.char(..).to_string().into_bytes()),
    }
}

/// Many variants of `sound`, each with a few changes.
pub fn variants(sound: impl Into<Vec<u8>>) -> impl Iterator<Item = Vec<u8>> {
    let (sound, mut rng) = (sound.into(), Rng::with_seed(1));
    (0..20_000).map(move |_| {
        let mut bytes = sound.clone();
        (0..rng.u8(1..4)).for_each(|_| garble(&mut bytes, &mut rng));
        bytes
    })
}
