//! The commands' client for a peer's HTTP interface.

use std::{fmt, time::Duration};

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::{Method, Request, StatusCode, Uri};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use momonga::{Applied, Call, Deployment, Page, ServiceStatus};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::value::RawValue;

use crate::Failure;

const MAX_RESPONSE_BYTES: usize = 16 << 20;
/// Longer than any administrative request takes on a peer that runs.
const ADMIN_TIMEOUT: Duration = Duration::from_secs(60);
/// How much longer than a call's own timeout we wait for its peer to report it.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Remote {
    base: String,
    client: Client<HttpConnector, Full<Bytes>>,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Problem {
    detail: String,
    applied: Applied,
    error: Option<Box<RawValue>>,
}

impl Problem {
    fn new(detail: String, applied: Applied) -> Self {
        Self { detail, applied, error: None }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.detail)?;
        self.error.iter().try_for_each(|error| write!(f, ": {error}"))?;
        if self.applied == Applied::Unknown { f.write_str(" (it may have been applied)") } else { Ok(()) }
    }
}

impl std::error::Error for Problem {}

fn encode(text: &str) -> impl fmt::Display {
    utf8_percent_encode(text, NON_ALPHANUMERIC)
}

impl Remote {
    pub fn new(url: &str) -> Result<Self, Failure> {
        let url = url.trim().trim_end_matches('/');
        let base = if url.contains("://") { url.to_owned() } else { format!("http://{url}") };
        if !base.parse::<Uri>().is_ok_and(|uri| uri.scheme_str() == Some("http") && uri.query().is_none()) {
            return Err("--url is not an HTTP address; write it like http://127.0.0.1:7480".into());
        }
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        Ok(Self { base, client: Client::builder(TokioExecutor::new()).build(connector) })
    }

    pub async fn health(&self) -> Result<(), Problem> {
        self.send(Method::GET, "health", None, Bytes::new(), ADMIN_TIMEOUT).await.map(drop)
    }

    pub async fn call(&self, call: &Call) -> Result<Bytes, Problem> {
        let (service, key, method) = (encode(&call.service), encode(&call.key), encode(&call.method));
        let path = format!(
            "call/{service}/{key}/{method}?timeout={}us&stale={}",
            call.timeout.as_micros(),
            call.stale
        );
        let (key, timeout) = (call.idempotency_key.as_deref(), call.timeout.saturating_add(GRACE));
        Ok(self.send(Method::POST, &path, key, call.arguments.clone(), timeout).await?.1)
    }

    /// Returns whether the service was created, and its status.
    pub async fn deploy(&self, deployment: &Deployment) -> Result<(bool, ServiceStatus), Problem> {
        let Deployment { name, actor, replicas, shards, .. } = deployment;
        let body = serde_json::json!({"actor": actor, "replicas": replicas, "shards": shards}).to_string();
        let (status, body) = self
            .send(Method::PUT, &format!("services/{}", encode(name)), None, body.into(), ADMIN_TIMEOUT)
            .await?;
        Ok((status == StatusCode::CREATED, self.parse(&body)?))
    }

    pub async fn status(&self, name: &str) -> Result<ServiceStatus, Problem> {
        self.get(&format!("services/{}", encode(name))).await
    }

    pub async fn services(&self) -> Result<Vec<Deployment>, Problem> {
        let mut page: Page<Deployment> = self.get("services").await?;
        let mut services = page.items;
        while let Some(cursor) = page.next {
            page = self.get(&format!("services?cursor={}", encode(&cursor))).await?;
            services.append(&mut page.items);
        }
        Ok(services)
    }

    async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Problem> {
        self.parse(&self.send(Method::GET, path, None, Bytes::new(), ADMIN_TIMEOUT).await?.1)
    }

    async fn send(
        &self,
        method: Method,
        path: &str,
        idempotency_key: Option<&str>,
        body: Bytes,
        timeout: Duration,
    ) -> Result<(StatusCode, Bytes), Problem> {
        let base = &self.base;
        let in_doubt = if method == Method::GET { Applied::No } else { Applied::Unknown };
        let broken = |cause: &dyn fmt::Display| {
            Problem::new(
                format!("the peer at {base} gave no answer ({cause}); try another with --url"),
                in_doubt,
            )
        };
        let mut request = Request::builder().method(method).uri(format!("{base}/v1/{path}"));
        if let Some(key) = idempotency_key {
            request = request.header("idempotency-key", key.as_bytes());
        }
        let request = request.body(Full::new(body)).map_err(|cause| {
            Problem::new(format!("the request cannot be sent ({cause}); shorten its names, and keep control characters out of its key"), Applied::No)
        })?;
        let exchange = async {
            let response = self.client.request(request).await.map_err(|cause| {
                let detail = format!(
                    "no peer answers at {base}; run one with `momonga start`, or name another with --url"
                );
                if cause.is_connect() { Problem::new(detail, Applied::No) } else { broken(&cause) }
            })?;
            let status = response.status();
            let body = Limited::new(response.into_body(), MAX_RESPONSE_BYTES)
                .collect()
                .await
                .map_err(|cause| broken(&cause))?
                .to_bytes();
            if status.is_success() { Ok((status, body)) } else { Err(self.parse(&body)?) }
        };
        tokio::time::timeout(timeout, exchange).await.map_err(|cause| broken(&cause))?
    }

    fn parse<T: DeserializeOwned>(&self, body: &[u8]) -> Result<T, Problem> {
        serde_json::from_slice(body).map_err(|_| {
            Problem::new(
                format!(
                    "what answers at {} is not a Momonga peer; give a peer's --http address as --url",
                    self.base
                ),
                Applied::No,
            )
        })
    }
}
