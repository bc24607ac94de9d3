//! `momonga fault`: asks a running `momonga dev` to inject a fault, over HTTP.

use http_body_util::{BodyExt, Full, Limited};
use hyper::{Request, Uri, client::conn::http1, header::HOST};
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::{net::TcpStream, time::timeout};

use crate::{
    Failure,
    arguments::fault::FaultCommand,
    local::STEP_TIMEOUT,
    output::{print, printable},
};

pub(super) const PATH: &str = "/dev/faults";

pub(crate) async fn send(fault: &FaultCommand, url: &str) -> Result<(), Failure> {
    let url = url.trim();
    let exchange = async {
        let uri: Uri = url.parse()?;
        let host = uri.authority().ok_or("it names no host")?.as_str();
        let (mut sender, connection) =
            http1::handshake(TokioIo::new(TcpStream::connect(host).await?)).await?;
        tokio::spawn(connection);
        let body = Full::new(bytes::Bytes::from(serde_json::to_vec(fault)?));
        let response = sender.send_request(Request::post(PATH).header(HOST, host).body(body)?).await?;
        let body = Limited::new(response.into_body(), 1 << 20).collect().await?.to_bytes();
        Ok::<Value, Failure>(serde_json::from_slice(&body)?)
    };
    let answer = timeout(STEP_TIMEOUT * 3, exchange).await.unwrap_or_else(|late| Err(late.into()));
    let answer = answer.map_err(|cause| {
        format!("`momonga dev` does not answer at {url:?} ({cause}); start it, or set --url")
    })?;
    match (&answer["done"], answer["code"].as_str()) {
        (Value::String(done), _) => print(&printable(done)),
        (Value::Object(_), _) => print(&answer["done"].to_string()),
        (_, Some("bad_request")) => return Err(answer["detail"].as_str().unwrap_or_default().into()),
        _ => return Err(format!("{url:?} is not served by `momonga dev`, and only that takes faults").into()),
    }
    Ok(())
}
