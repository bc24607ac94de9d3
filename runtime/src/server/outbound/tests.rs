//! Links over loopback, to a real listener.

use momonga_base::{Format, codec};
use tokio::{io::AsyncReadExt, net::TcpListener};

use super::*;
use crate::{
    net::framing::write_all,
    server::{identity::Identity, inbound::LinkListener, inboxes::InboxReceivers},
};

fn credentials() -> Credentials {
    Credentials::new(&Identity::new([7; 32]).unwrap()).unwrap()
}

/// Two messages that can be told apart.
fn early() -> Message {
    Message::Overlay(codec::decode(&[0, 0]).unwrap())
}

fn late() -> Message {
    Message::Recheck
}

fn links() -> (OutboundLinks, InboxReceivers) {
    let ((inboxes, received), credentials) = (Inboxes::new(), credentials());
    let me = Contact { id: credentials.id, incarnation: 1, address: "".into(), zone: Default::default() };
    (OutboundLinks::new(me, credentials, inboxes, Supervisor::new()), received)
}

async fn listen(credentials: &Credentials, incarnation: u64) -> (Contact, InboxReceivers) {
    let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap().to_string().into();
    let me = Contact { id: credentials.id, incarnation, address, zone: Default::default() };
    let (inboxes, received) = Inboxes::new();
    Supervisor::new().start(LinkListener::new(socket, me.clone(), credentials.clone(), inboxes));
    (me, received)
}

async fn expect_only(received: &mut InboxReceivers, expected: Message) {
    let events = received.control.recv().await.unwrap();
    assert!(
        matches!(&events[..], [Event::Message { message, .. }] if codec::encode(message) == codec::encode(&expected))
    );
}

async fn expect_link_down(reports: &mut InboxReceivers, peer: &Contact) {
    assert!(matches!(reports.control.recv().await.unwrap()[..], [Event::LinkDown(id)] if id == peer.id));
}

#[tokio::test]
async fn what_follows_a_move_goes_to_the_new_address_even_if_the_mailbox_is_full() {
    for is_full in [false, true] {
        let ((mut links, reports), credentials) = (links(), credentials());
        let (old, mut at_old) = listen(&credentials, 1).await;
        let (new, mut at_new) = listen(&credentials, 2).await;
        links.send(old.clone(), Lane::Log, &early());
        expect_only(&mut at_old, early()).await;

        let mailbox = &links.links[&(old.id, Lane::Log)].mailbox;
        while is_full && mailbox.try_send(OutboundMessage::Discarded) {}
        // This wakes the old connection before the actor hears of the move.
        links.send(old.clone(), Lane::Log, &early());
        links.send(new, Lane::Log, &late());
        assert!(matches!(links.take_events()[..], [Event::Dropped(id)] if id == old.id));
        expect_only(&mut at_new, late()).await;
        assert!(at_old.control.is_empty() && reports.control.is_empty());
    }
}

#[tokio::test]
async fn a_link_that_panics_reports_its_loss_and_is_restarted_and_other_links_go_on() {
    let (mut links, mut reports) = links();
    let (peer, mut received) = listen(&credentials(), 1).await;
    for lane in [Lane::Log, Lane::Control] {
        links.send(peer.clone(), lane, &early());
        expect_only(&mut received, early()).await;
    }
    links.links[&(peer.id, Lane::Log)].mailbox.plant_panic();
    expect_link_down(&mut reports, &peer).await;
    for lane in [Lane::Log, Lane::Control] {
        links.send(peer.clone(), lane, &late());
        expect_only(&mut received, late()).await;
    }
    assert!(reports.control.is_empty());
}

#[tokio::test]
async fn a_connection_that_fails_is_reported_and_its_messages_are_not_sent_later() {
    let ((mut links, mut reports), credentials) = (links(), credentials());
    let (peer, mut received) = listen(&credentials, 2).await;
    let (stranger, _) = listen(&self::credentials(), 1).await;
    links.send(Contact { id: peer.id, ..stranger }, Lane::Log, &early());
    expect_link_down(&mut reports, &peer).await;
    links.send(peer, Lane::Log, &late());
    expect_only(&mut received, late()).await;
}

#[tokio::test]
async fn a_late_report_of_an_earlier_connection_costs_the_next_one_nothing() {
    let (mut links, reports) = links();
    let (peer, mut received) = listen(&credentials(), 1).await;
    links.send(peer.clone(), Lane::Log, &early());
    let link = &links.links[&(peer.id, Lane::Log)];
    link.queue.discard();
    assert!(
        link.mailbox
            .try_send(OutboundMessage::Broken { generation: 0, cause: std::io::Error::other("late") })
    );
    links.send(peer, Lane::Log, &late());
    expect_only(&mut received, late()).await;
    assert!(reports.control.is_empty());
}

fn upgrade(links: &mut OutboundLinks) {
    let before = links.dialler.credentials.program.get();
    links.reconnect_as(Program { folder: Format::SECOND, ..Program::clone(&before) }.into());
}

async fn expect_late_from_upgraded(received: &mut InboxReceivers) {
    let events = received.control.recv().await.unwrap();
    assert!(matches!(
        &events[..],
        [Event::Message { program, message: Message::Recheck, .. }] if program.folder == Format::SECOND
    ));
}

#[tokio::test]
async fn after_an_upgrade_every_lane_connects_afresh_and_the_loss_is_not_taken_for_a_death() {
    let (mut links, reports) = links();
    let (peer, mut received) = listen(&credentials(), 1).await;
    for lane in [Lane::Log, Lane::Control] {
        links.send(peer.clone(), lane, &early());
        expect_only(&mut received, early()).await;
    }
    links.send(peer.clone(), Lane::Log, &early());
    upgrade(&mut links);
    assert!(matches!(links.take_events()[..], [Event::Dropped(id)] if id == peer.id));
    for lane in [Lane::Log, Lane::Control] {
        links.send(peer.clone(), lane, &late());
        expect_late_from_upgraded(&mut received).await;
    }
    assert!(reports.control.is_empty());
}

#[tokio::test]
async fn a_connection_whose_hello_was_sent_before_an_upgrade_carries_nothing() {
    let ((mut links, reports), credentials) = (links(), credentials());
    let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap().to_string().into();
    let peer = Contact { id: credentials.id, incarnation: 1, address, zone: Default::default() };
    links.send(peer.clone(), Lane::Log, &early());
    let mut unanswered = credentials.accept(socket.accept().await.unwrap().0).await.unwrap();
    assert_eq!(unanswered.program.folder, Format::FIRST);

    // The answer is there before the link's actor hears of the upgrade.
    write_all(&mut unanswered.stream, &credentials.first_frame(&peer)).await.unwrap();
    upgrade(&mut links);
    links.send(peer.clone(), Lane::Log, &late());
    assert!(unanswered.stream.read_u8().await.is_err());

    let (inboxes, mut received) = Inboxes::new();
    Supervisor::new().start(LinkListener::new(socket, peer, credentials, inboxes));
    expect_late_from_upgraded(&mut received).await;
    assert!(reports.control.is_empty());
}
