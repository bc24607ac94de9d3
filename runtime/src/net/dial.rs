//! Connects to a `HOST:PORT`, however slow its name server is, and whichever of its addresses works.

use std::{
    collections::HashMap,
    io,
    net::{SocketAddr, ToSocketAddrs},
    sync::{LazyLock, Mutex},
    thread,
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use momonga_model::sync::lock;
use tokio::{
    net::TcpStream,
    sync::watch,
    time::{Instant, sleep, timeout_at},
};

/// A name is looked up at most this often.
const FRESH_FOR: Duration = Duration::from_secs(1);
/// How long a lookup is waited for if an earlier answer will do, and if there is none.
const REFRESH_PATIENCE: Duration = Duration::from_millis(100);
const FIRST_PATIENCE: Duration = Duration::from_secs(30);
/// Before the next address is tried as well (RFC 8305).
const STAGGER: Duration = Duration::from_millis(200);
/// Beyond so many, the names that have not been looked up for an hour are forgotten.
const MANY_NAMES: usize = 4096;

static SYSTEM: LazyLock<Resolver> =
    LazyLock::new(|| Resolver::new(|name| Ok(name.to_socket_addrs()?.collect())));

/// Takes no time for an IP address, and little for a name that has ever been found. So put no timeout round it.
pub(crate) async fn resolve(address: &str) -> io::Result<Vec<SocketAddr>> {
    match address.parse() {
        Ok(address) => Ok(vec![address]),
        Err(_) => SYSTEM.resolve(address).await,
    }
}

/// To whichever answers first.
pub(crate) async fn connect(addresses: &[SocketAddr]) -> io::Result<TcpStream> {
    race(addresses.iter().map(TcpStream::connect)).await
}

async fn race<T>(
    mut untried: impl ExactSizeIterator<Item = impl Future<Output = io::Result<T>>>,
) -> io::Result<T> {
    let (mut attempts, mut failure) = (FuturesUnordered::new(), io::ErrorKind::AddrNotAvailable.into());
    loop {
        attempts.extend(untried.next());
        tokio::select! {
            biased;
            ended = attempts.next() => match ended {
                Some(Ok(connection)) => return Ok(connection),
                Some(Err(cause)) => failure = cause,
                None => return Err(failure),
            },
            () = sleep(STAGGER), if untried.len() > 0 => {}
        }
    }
}

struct Resolver {
    look_up: fn(&str) -> io::Result<Vec<SocketAddr>>,
    names: Mutex<HashMap<String, watch::Sender<Name>>>,
}

#[derive(Default)]
struct Name {
    /// From the last lookup that has worked.
    addresses: Vec<SocketAddr>,
    failure: Option<String>,
    /// Of the latest lookup.
    began: Option<Instant>,
    is_pending: bool,
}

impl Resolver {
    fn new(look_up: fn(&str) -> io::Result<Vec<SocketAddr>>) -> Self {
        Self { look_up, names: Mutex::default() }
    }

    async fn resolve(&self, address: &str) -> io::Result<Vec<SocketAddr>> {
        let mut name = self.refresh(address);
        let deadline = match &*name.borrow() {
            Name { addresses, began: Some(began), .. } if !addresses.is_empty() => *began + REFRESH_PATIENCE,
            _ => Instant::now() + FIRST_PATIENCE,
        };
        _ = timeout_at(deadline, name.wait_for(|name| !name.is_pending)).await;
        let Name { addresses, failure, .. } = &*name.borrow();
        if addresses.is_empty() {
            let cause = failure.as_deref().unwrap_or("no name server answers");
            return Err(io::Error::new(
                io::ErrorKind::NotFound,
                format!("its name cannot be resolved: {cause}"),
            ));
        }
        Ok(addresses.clone())
    }

    /// A lookup cannot be cancelled, so each has a thread of its own, which nothing waits for.
    fn refresh(&self, address: &str) -> watch::Receiver<Name> {
        let mut names = lock(&self.names);
        if names.len() > MANY_NAMES {
            names.retain(|_, name| {
                name.borrow().began.is_some_and(|it| it.elapsed() < Duration::from_hours(1))
            });
        }
        let name = names.entry(address.to_owned()).or_default();
        if !name.borrow().is_pending && name.borrow().began.is_none_or(|began| began.elapsed() >= FRESH_FOR) {
            name.send_modify(|name| (name.began, name.is_pending) = (Some(Instant::now()), true));
            let (look_up, address, found) = (self.look_up, address.to_owned(), name.clone());
            let thread = thread::Builder::new().name("momonga-lookup".to_owned());
            if let Err(cause) = thread.spawn(move || finish(&found, look_up(&address))) {
                finish(name, Err(cause));
            }
        }
        name.subscribe()
    }
}

fn finish(name: &watch::Sender<Name>, found: io::Result<Vec<SocketAddr>>) {
    name.send_modify(|name| {
        name.is_pending = false;
        match found {
            Ok(addresses) => name.addresses = addresses,
            Err(cause) => name.failure = Some(cause.to_string()),
        }
    });
}

#[cfg(test)]
mod tests {
    use std::{
        future::{pending, ready},
        sync::{LazyLock, mpsc},
    };

    use futures_util::FutureExt;

    use super::*;

    type Answer = io::Result<Vec<SocketAddr>>;

    /// The name server says what the test tells it to, and is silent until then.
    static ANSWERS: LazyLock<(mpsc::Sender<Answer>, Mutex<mpsc::Receiver<Answer>>)> = LazyLock::new(|| {
        let (sender, receiver) = mpsc::channel();
        (sender, receiver.into())
    });

    #[tokio::test]
    async fn the_last_answer_serves_while_the_name_server_is_silent_or_fails() {
        let resolver = Resolver::new(|_| lock(&ANSWERS.1).recv().unwrap());
        let [old, new] = [1, 2].map(|host| vec![SocketAddr::from(([127, 0, 0, host], 1))]);
        let answer = async |answer| {
            ANSWERS.0.send(answer).unwrap();
            let mut name = resolver.refresh("peer:1");
            name.wait_for(|name| !name.is_pending).await.unwrap();
        };
        let let_it_age = || lock(&resolver.names)["peer:1"].send_modify(|name| name.began = None);

        answer(Ok(old.clone())).await;
        let_it_age();
        assert_eq!(resolver.resolve("peer:1").await.unwrap(), old);
        assert!(resolver.refresh("peer:1").borrow().is_pending);
        ANSWERS.0.send(Err(io::Error::other("no such name"))).unwrap();
        let mut name = lock(&resolver.names)["peer:1"].subscribe();
        assert_eq!(name.wait_for(|name| !name.is_pending).await.unwrap().addresses, old);
        let_it_age();
        answer(Ok(new.clone())).await;
        assert_eq!(resolver.resolve("peer:1").await.unwrap(), new);
    }

    #[tokio::test]
    async fn an_address_that_drops_packets_or_refuses_is_passed_over() {
        let refused = || ready(Err(io::ErrorKind::ConnectionRefused.into())).boxed();
        let attempts = [pending().boxed(), refused(), ready(Ok("third")).boxed()];
        assert_eq!(race(attempts.into_iter()).await.unwrap(), "third");
        assert_eq!(
            race([refused(), refused()].into_iter()).await.unwrap_err().kind(),
            io::ErrorKind::ConnectionRefused
        );
    }
}
