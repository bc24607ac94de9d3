use momonga::{CallError, Client};
use theatre::{Show, Sorry};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let client = Client::connect(["127.0.0.1:7480", "127.0.0.1:7481", "127.0.0.1:7482"]).await?;
    let show = client.service::<Show>("shows").actor("friday");
    for seat in ["A1", "A2", "A3"] {
        match show.hold(seat, "guest 2").await {
            Err(CallError::Refused(Sorry::Taken)) => continue,
            held => held?,
        }
        show.pay(seat, "guest 2").await?;
        break;
    }
    println!("{:?}", show.seats().await?);
    Ok(())
}
