//! The peers that a client has learned of, beyond those that it was given.
//!
//! It sends its token to them. So it takes no address that is less protected than that of the peer which has named it.

use std::{collections::VecDeque, sync::Arc};

use hyper::Uri;
use momonga_base::PeerId;

use crate::net::address;

const MAX_CANDIDATES: usize = 32;

/// Those that are to be tried next come first.
#[derive(Default)]
pub(super) struct Candidates(VecDeque<Candidate>);

#[derive(Clone)]
pub(super) struct Candidate {
    pub peer: PeerId,
    pub url: Arc<str>,
}

impl Candidates {
    /// `source` is where the client has reached the peer that names them.
    pub fn learn(&mut self, source: &Uri, named: Vec<(PeerId, Arc<str>)>) {
        for (peer, url) in
            named.into_iter().filter(|(_, url)| url.parse().is_ok_and(|url| may_follow(source, &url)))
        {
            match self.0.iter_mut().find(|known| known.peer == peer) {
                Some(known) => known.url = url,
                None => self.0.push_front(Candidate { peer, url }),
            }
        }
        self.0.truncate(MAX_CANDIDATES);
    }

    /// The next that is not in use, which then goes last.
    pub fn next(&mut self, is_in_use: impl Fn(PeerId) -> bool) -> Option<Candidate> {
        let candidate = self.0.remove(self.0.iter().position(|it| !is_in_use(it.peer))?)?;
        self.0.push_back(candidate.clone());
        Some(candidate)
    }
}

/// Another machine's loopback address would lead to whatever runs on this one.
fn may_follow(source: &Uri, named: &Uri) -> bool {
    let is_secure = |uri: &Uri| uri.scheme_str() == Some("https");
    let is_loopback = |uri: &Uri| address::is_loopback(uri.host().unwrap_or_default());
    (is_secure(named) || !is_secure(source)) && is_loopback(named) == is_loopback(source)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_goes_to_no_address_that_is_less_protected() {
        for (source, named, is_taken) in [
            ("http://10.0.0.1:1", "http://10.0.0.2:1", true),
            ("http://10.0.0.1:1", "https://two.example.org:1", true),
            ("http://localhost:1", "http://[::1]:2", true),
            ("https://one.example.org", "http://10.0.0.2:1", false),
            ("http://10.0.0.1:1", "http://127.0.0.1:1", false),
            // As through a tunnel.
            ("http://127.0.0.1:1", "http://10.0.0.2:1", false),
            ("http://10.0.0.1:1", "no url", false),
        ] {
            let mut candidates = Candidates::default();
            candidates.learn(&source.parse().unwrap(), vec![(PeerId(1), named.into())]);
            assert_eq!(candidates.next(|_| false).is_some(), is_taken, "{source} names {named}");
        }
    }
}
