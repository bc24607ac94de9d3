use std::time::Duration;

use theatre::Show;

#[test]
fn paid_seats_stay_and_unpaid_ones_are_freed_whatever_fails() {
    for seed in 0..5 {
        momonga::simulate(seed, theatre::kinds(), async |network| {
            let shows = network.client().service::<Show>("shows");
            shows.deploy().await.unwrap();
            let (show, patience) = (shows.actor("friday"), Duration::from_secs(120));

            network.start_faults();
            let mut paid = Vec::new();
            for seat in (10..50).map(|number| format!("A{number}")) {
                show.hold(&seat, "guest").timeout(patience).await.unwrap();
                if network.random(2) == 0 && show.pay(&seat, "guest").timeout(patience).await.is_ok() {
                    paid.push(seat);
                }
                network.sleep(Duration::from_millis(300)).await;
            }
            network.heal().await;

            network.sleep(Duration::from_secs(100)).await;
            assert_eq!(show.seats().await.unwrap().into_keys().collect::<Vec<_>>(), paid);
        });
    }
}
