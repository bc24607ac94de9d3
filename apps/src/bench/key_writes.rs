//! What was acknowledged for one key, and whether what is found there afterwards agrees.

#[derive(Clone, Copy, Default)]
pub(super) struct KeyWrites {
    pub acknowledged: u64,
    /// Writes that failed, and may have been applied.
    pub maybe_applied: u64,
    sum_of_versions: u128,
    /// The highest version that was acknowledged, and the serial number of its write.
    pub latest: (u64, u64),
}

impl KeyWrites {
    pub fn note_acknowledged(&mut self, version: u64, serial: u64) {
        self.acknowledged += 1;
        self.sum_of_versions += u128::from(version);
        self.latest = self.latest.max((version, serial));
    }

    /// `counts_writes`: the key's version is the number of its writes.
    pub fn check(&self, version: u64, serial: u64, counts_writes: bool) -> Result<(), String> {
        let Self { acknowledged, maybe_applied, latest, .. } = *self;
        if version < latest.0 || version == latest.0 && serial != latest.1 {
            Err(format!("it lacks the write that was acknowledged as version {}", latest.0))
        } else if version > latest.0 && maybe_applied == 0 {
            Err(format!("it has version {version}, which no write was told"))
        } else if counts_writes && !(acknowledged..=acknowledged + maybe_applied).contains(&version) {
            Err(format!(
                "it has had {version} writes, though {acknowledged} were acknowledged and {maybe_applied} are in doubt"
            ))
        } else if counts_writes
            && maybe_applied == 0
            && self.sum_of_versions != u128::from(version) * (u128::from(version) + 1) / 2
        {
            Err("two writes were told the same version".to_owned())
        } else {
            Ok(())
        }
    }
}
