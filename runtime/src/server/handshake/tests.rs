//! Handshakes over loopback, with this release and with the bytes of others.

use momonga_base::Format;
use tokio::{io::AsyncReadExt, net::TcpListener};

use super::*;
use crate::server::{
    inbound::LinkListener,
    inboxes::{InboxReceivers, Inboxes},
    supervisor::Supervisor,
};

fn credentials(folder: Format) -> Credentials {
    let credentials = Credentials::new(&Identity::new([7; 32]).unwrap()).unwrap();
    move_folder(&credentials, folder);
    credentials
}

fn move_folder(credentials: &Credentials, folder: Format) {
    credentials.program.set(Program { folder, ..Program::clone(&credentials.program.get()) }.into());
}

async fn bind(credentials: &Credentials) -> (TcpListener, Contact) {
    let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap().to_string().into();
    (socket, Contact { id: credentials.id, incarnation: 1, address, zone: Default::default() })
}

async fn listen(credentials: &Credentials) -> (Contact, InboxReceivers) {
    let ((socket, me), (inboxes, received)) = (bind(credentials).await, Inboxes::new());
    Supervisor::new().start(LinkListener::new(socket, me.clone(), credentials.clone(), inboxes));
    (me, received)
}

/// Sends and reads frames as the first release does: it knows of no program, and of no format but the first.
struct FirstRelease {
    credentials: Credentials,
    socket: TcpListener,
    me: Contact,
}

impl FirstRelease {
    async fn new() -> Self {
        let credentials = credentials(Format::FIRST);
        let (socket, me) = bind(&credentials).await;
        Self { credentials, socket, me }
    }

    /// The first value of a frame, or else the frame's format.
    async fn read<T: DeserializeOwned>(stream: &mut (impl AsyncReadExt + Unpin)) -> Result<T, u8> {
        let mut bytes = vec![0; frame::HEADER_BYTES];
        stream.read_exact(&mut bytes).await.unwrap();
        bytes.resize(frame::size(&bytes).unwrap(), 0);
        stream.read_exact(&mut bytes[frame::HEADER_BYTES..]).await.unwrap();
        match bytes[2] {
            1 => Ok(codec::decode_next(&mut frame::payload(&bytes).unwrap()).unwrap()),
            later => Err(later),
        }
    }

    /// Opens a link, with `more` behind its hello.
    async fn link(&self, to: &Contact, more: impl Serialize) -> client::TlsStream<TcpStream> {
        let socket = TcpStream::connect(&*to.address).await.unwrap();
        let connect = self.credentials.connector.connect(CERTIFIED_NAME.try_into().unwrap(), socket);
        let (mut stream, from) = (connect.await.unwrap(), self.me.clone());
        let hello = Hello::Link { from, to: to.id, lane: Lane::Log };
        write_all(&mut stream, &frame::encode(&(hello, more))).await.unwrap();
        stream
    }

    /// Answers one connection. Fails with the format of a hello that it cannot read.
    async fn answer(&self) -> Result<(), u8> {
        let socket = self.socket.accept().await.unwrap().0;
        let mut stream = self.credentials.acceptor.accept(socket).await.unwrap();
        let hello = Self::read::<Hello>(&mut stream).await;
        let answer = if hello.is_ok() { frame::encode(&self.me) } else { frame::encode(&()) };
        write_all(&mut stream, &answer).await.unwrap();
        hello.map(drop)
    }
}

async fn send_message(link: &mut client::TlsStream<TcpStream>) {
    _ = write_all(link, &frame::encode(&momonga_node::Message::Recheck)).await;
}

async fn program_of_next_message(received: &mut InboxReceivers) -> Program {
    let events = received.control.recv().await.unwrap();
    let [momonga_node::Event::Message { program, .. }] = &events[..] else { panic!("not one message") };
    Program::clone(program)
}

#[tokio::test]
async fn before_the_upgrade_the_first_release_links_in_both_directions() {
    let (old, new) = (FirstRelease::new().await, credentials(Format::FIRST));
    let (greeted, answered) = tokio::join!(new.greet(&old.me.address), old.answer());
    assert_eq!((greeted.unwrap().id, answered), (old.me.id, Ok(())));

    let (contact, mut received) = listen(&new).await;
    let mut link = old.link(&contact, ()).await;
    assert_eq!(FirstRelease::read::<Contact>(&mut link).await.unwrap().id, new.id);
    send_message(&mut link).await;
    assert_eq!(program_of_next_message(&mut received).await, Program::first_release());

    move_folder(&new, Format::SECOND);
    send_message(&mut link).await;
    assert!(link.read_u8().await.is_err() && received.control.is_empty());
}

#[tokio::test]
async fn an_upgraded_peer_refuses_the_first_release_and_dials_it_back_so_that_it_learns_why() {
    let (old, new) = (FirstRelease::new().await, credentials(Format::SECOND));
    let (greeted, answered) = tokio::join!(new.greet(&old.me.address), old.answer());
    assert!(matches!((greeted, answered), (Err(HandshakeError::TooOld), Err(2))));

    let (contact, received) = listen(&new).await;
    let mut link = old.link(&contact, ()).await;
    assert_eq!(FirstRelease::read::<Contact>(&mut link).await.err(), Some(2));
    send_message(&mut link).await;
    assert!(link.read_u8().await.is_err() && received.control.is_empty());
    assert_eq!(old.answer().await, Err(2));
}

#[tokio::test]
async fn what_a_later_release_adds_behind_its_program_is_ignored() {
    let (contact, mut received) = listen(&credentials(Format::SECOND)).await;
    let later = Program { release: "9.0.0".into(), speaks: Format(9), ..Program::first_release() };
    let mut link = FirstRelease::new().await.link(&contact, (&later, "more")).await;
    let answer = FrameReader::default().next_payload(&mut link).await.unwrap();
    assert_eq!(decode_first_frame::<Contact>(&answer).unwrap().1.folder, Format::SECOND);
    send_message(&mut link).await;
    assert_eq!(program_of_next_message(&mut received).await, later);
}

#[test]
fn a_hello_keeps_its_layout() {
    momonga_base::layout::check::<Hello>("hello");
}

#[tokio::test]
async fn both_sides_of_a_link_learn_that_their_versions_differ() {
    let credentials = Credentials::new(&Identity::new([7; 32]).unwrap()).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, mut later) = (listener.local_addr().unwrap(), frame::encode(&Hello::Greeting));
    later[2] = 9;
    let checksum = crc32fast::hash(&later[..11]);
    later[11..15].copy_from_slice(&checksum.to_le_bytes());

    let accept = async { credentials.accept(listener.accept().await.unwrap().0).await.map(drop) };
    let connect_as_later = async {
        let (name, socket) = (CERTIFIED_NAME.try_into().unwrap(), TcpStream::connect(address).await.unwrap());
        let mut stream = credentials.connector.connect(name, socket).await.unwrap();
        write_all(&mut stream, &later).await.unwrap();
        FrameReader::default().next::<()>(&mut stream).await
    };
    let (accepted, answer) = tokio::join!(accept, connect_as_later);
    assert!(is_other_version(&accepted.unwrap_err()) && answer.is_ok());

    let accept_as_later = async {
        let mut stream = credentials.acceptor.accept(listener.accept().await.unwrap().0).await.unwrap();
        write_all(&mut stream, &later).await.unwrap();
        stream
    };
    let address = address.to_string();
    let refusal = tokio::join!(credentials.greet(&address), accept_as_later).0.unwrap_err().to_string();
    assert!(refusal.contains("another version") && refusal.contains("format version 9"), "{refusal}");
}
