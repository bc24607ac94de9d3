//! What has come so far of a module, or of the state for a fork.

use bytes::Bytes;

/// `S` is the state that the chunks of a fork are loaded into.
pub(crate) struct Upload<S> {
    chunks: Vec<Bytes>,
    /// The state in the first so many chunks. Loading all at the end would hold up the peer's other shards.
    loaded: Option<(Box<S>, usize)>,
}

impl<S> Default for Upload<S> {
    fn default() -> Self {
        Self { chunks: Vec::new(), loaded: None }
    }
}

impl<S> Upload<S> {
    pub fn chunks(&self) -> &[Bytes] {
        &self.chunks
    }

    pub fn bytes(&self) -> usize {
        self.chunks.iter().map(Bytes::len).sum()
    }

    pub fn push(&mut self, chunk: Bytes) {
        self.chunks.push(chunk);
    }

    pub fn truncate(&mut self, count: usize) {
        self.loaded.take_if(|(_, loaded)| *loaded > count);
        self.chunks.truncate(count);
    }

    /// Loads up to `count` further chunks, and returns the state so far. After a failure it begins again.
    pub fn load<E>(
        &mut self,
        count: usize,
        empty: S,
        load: impl Fn(&mut S, &[u8]) -> Result<(), E>,
    ) -> Result<&mut S, E> {
        let (mut state, mut loaded) = self.loaded.take().unwrap_or_else(|| (Box::new(empty), 0));
        for chunk in self.chunks.iter().skip(loaded).take(count) {
            load(&mut state, chunk)?;
            loaded += 1;
        }
        Ok(&mut self.loaded.insert((state, loaded)).0)
    }
}
