//! W3C trace context, and one span per sampled request, sent as OTLP/HTTP JSON.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::header::CONTENT_TYPE;
use reqwest::Client;
use serde_json::{Value, json};
use tokio::sync::mpsc;
use url::Url;

use crate::outbound::{client_for, describe};

/// Spans beyond this are dropped while the collector is slow.
const QUEUE_LENGTH: usize = 4096;
const SEND_EVERY: Duration = Duration::from_millis(500);
const SEND_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct TraceParent {
    pub trace_id: u128,
    parent_id: u64,
    sampled: bool,
}

impl TraceParent {
    pub fn parse(header: &[u8]) -> Option<Self> {
        let mut parts = str::from_utf8(header).ok()?.split('-');
        let mut hex = |digits: usize| {
            let part = parts.next().filter(|part| {
                part.len() == digits && part.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
            })?;
            u128::from_str_radix(part, 16).ok()
        };
        let (version, trace_id, parent_id, flags) = (hex(2)?, hex(32)?, hex(16)? as u64, hex(2)?);
        // Later versions may add fields.
        let is_valid = version != 0xff && trace_id != 0 && parent_id != 0 && (version > 0 || parts.next().is_none());
        is_valid.then_some(Self { trace_id, parent_id, sampled: flags & 1 == 1 })
    }
}

pub struct Span {
    pub parent: Option<TraceParent>,
    pub route: String,
    pub path_template: String,
    pub method: &'static str,
    pub request_id: String,
    pub source: &'static str,
    pub status: u16,
    pub ended: SystemTime,
    pub took: Duration,
}

pub struct Tracer {
    sample: f64,
    queue: mpsc::Sender<Span>,
}

impl Tracer {
    pub fn start(mut endpoint: Url, sample: f64) -> Self {
        let (queue, spans) = mpsc::channel(QUEUE_LENGTH);
        if endpoint.path() == "/" {
            endpoint.set_path("/v1/traces");
        }
        tokio::spawn(export(endpoint, spans));
        Self { sample, queue }
    }

    /// A caller's decision to sample is followed; `sample` is for requests that bring none.
    pub fn record(&self, parent: Option<TraceParent>, span: impl FnOnce() -> Span) {
        if parent.map_or_else(|| fastrand::f64() < self.sample, |parent| parent.sampled)
            && let Ok(slot) = self.queue.try_reserve()
        {
            slot.send(span());
        }
    }
}

async fn export(endpoint: Url, mut spans: mpsc::Receiver<Span>) {
    let client = match client_for(&endpoint).await {
        Ok(client) => client,
        Err(error) => return tracing::error!(error, "no traces will be sent"),
    };
    let (mut batch, mut failing) = (Vec::new(), false);
    while spans.recv_many(&mut batch, QUEUE_LENGTH).await > 0 {
        let version = text("service.version", env!("CARGO_PKG_VERSION"));
        let body = json!({ "resourceSpans": [{
            "resource": { "attributes": [text("service.name", "levee"), version] },
            "scopeSpans": [{ "scope": { "name": "levee" }, "spans": batch.drain(..).map(encode).collect::<Vec<_>>() }],
        }] });
        let sent = post(&client, &endpoint, body.to_string()).await;
        if let (Err(error), false) = (&sent, std::mem::replace(&mut failing, sent.is_err())) {
            tracing::warn!(%error, "traces cannot be delivered and are being dropped");
        }
        tokio::time::sleep(SEND_EVERY).await;
    }
}

fn text(key: &str, value: &str) -> Value {
    json!({ "key": key, "value": { "stringValue": value } })
}

fn encode(span: Span) -> Value {
    const SERVER_KIND: u8 = 2;
    const ERROR_STATUS: u8 = 2;
    let ended = span.ended.duration_since(UNIX_EPOCH).unwrap_or_default();
    json!({
        "traceId": format!("{:032x}", span.parent.map_or_else(|| fastrand::u128(1..), |parent| parent.trace_id)),
        "spanId": format!("{:016x}", fastrand::u64(1..)),
        "parentSpanId": span.parent.map_or_else(String::new, |parent| format!("{:016x}", parent.parent_id)),
        "name": format!("{} {}", span.method, span.path_template),
        "kind": SERVER_KIND,
        "startTimeUnixNano": ended.saturating_sub(span.took).as_nanos().to_string(),
        "endTimeUnixNano": ended.as_nanos().to_string(),
        "status": { "code": if span.status >= 500 { ERROR_STATUS } else { 0 } },
        "attributes": [
            text("http.request.method", span.method),
            text("http.route", &span.path_template),
            { "key": "http.response.status_code", "value": { "intValue": span.status.to_string() } },
            text("levee.route", &span.route),
            text("levee.source", span.source),
            text("levee.request_id", &span.request_id),
        ],
    })
}

async fn post(client: &Client, endpoint: &Url, body: String) -> Result<(), String> {
    let request = client.post(endpoint.clone()).header(CONTENT_TYPE, "application/json").body(body);
    match request.timeout(SEND_TIMEOUT).send().await.map_err(describe)?.status() {
        status if status.is_success() => Ok(()),
        status => Err(format!("the collector answered {status}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn a_traceparent_is_read_only_when_well_formed(
            trace_id in 1u128..,
            parent_id in 1u64..,
            flags: u8,
            damage: prop::sample::Index,
            junk in "[G+ ]",
        ) {
            let mut header = format!("00-{trace_id:032x}-{parent_id:016x}-{flags:02x}");
            prop_assert_eq!(
                TraceParent::parse(header.as_bytes()),
                Some(TraceParent { trace_id, parent_id, sampled: flags % 2 == 1 })
            );
            let at = damage.index(header.len());
            header.replace_range(at..=at, &junk);
            prop_assert_eq!(TraceParent::parse(header.as_bytes()), None);
        }
    }
}
