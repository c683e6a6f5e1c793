//! Publishes CloudEvents in the background, so that no call waits for the stream.

use std::time::Duration;

use chrono::{SecondsFormat, Utc};
use parking_lot::Mutex;
use penstock_core::Client;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

use crate::Run;

const QUEUE: usize = 8192;
const BATCH: usize = 256;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(3);
const IN_SOURCE: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// A CloudEvent in the JSON format.
pub(crate) struct Event {
    pub id: String,
    pub json: String,
}

impl Event {
    pub(crate) fn new(run: &Run, id: String, event_type: &str, subject: &str, data: Value) -> Self {
        let host = run.host();
        let application = host.settings.store.as_ref().map_or("default", |store| store.application());
        let source = [host.client.namespace().as_str(), application]
            .map(|part| utf8_percent_encode(part, IN_SOURCE).to_string());
        let event = json!({
            "specversion": "1.0",
            "id": id,
            "source": format!("/penstock/{}", source.join("/")),
            "type": event_type,
            "subject": subject,
            "time": Utc::now().to_rfc3339_opts(SecondsFormat::Millis, true),
            "datacontenttype": "application/json",
            "workflowid": run.workflow_id(),
            "runid": run.run_id(),
            "instance": host.client.instance().as_str(),
            "data": data,
        });
        Self { id, json: crate::payload::one_line(event.to_string()) }
    }
}

enum Message {
    Publish(Event),
    Flush(oneshot::Sender<()>),
}

pub(crate) struct Publisher {
    queue: mpsc::Sender<Message>,
    /// The task starts with the first event, since a host may be built outside a runtime.
    unstarted: Mutex<Option<(Client, mpsc::Receiver<Message>)>>,
    overflowed: std::sync::Once,
}

impl Publisher {
    pub(crate) fn new(client: Client) -> Self {
        let (queue, messages) = mpsc::channel(QUEUE);
        Self { queue, unstarted: Mutex::new(Some((client, messages))), overflowed: std::sync::Once::new() }
    }

    pub(crate) fn send(&self, event: Event) {
        self.start();
        if self.queue.try_send(Message::Publish(event)).is_err() {
            self.overflowed.call_once(|| tracing::warn!("events are dropped while {QUEUE} wait to be published"));
        }
    }

    pub(crate) async fn flush(&self) {
        self.start();
        let (done, flushed) = oneshot::channel();
        let flush = async {
            let _ = self.queue.send(Message::Flush(done)).await;
            let _ = flushed.await;
        };
        if tokio::time::timeout(FLUSH_TIMEOUT, flush).await.is_err() {
            tracing::warn!("some events were not published in time");
        }
    }

    fn start(&self) {
        if let Ok(runtime) = tokio::runtime::Handle::try_current()
            && let Some((client, messages)) = self.unstarted.lock().take()
        {
            runtime.spawn(publish(client, messages));
        }
    }
}

async fn publish(client: Client, mut messages: mpsc::Receiver<Message>) {
    let (mut batch, mut failing) = (Vec::new(), false);
    while messages.recv_many(&mut batch, BATCH).await > 0 {
        // Sent together, they share round trips and keep their order.
        let sends = batch.iter().filter_map(|message| match message {
            Message::Publish(event) => Some(client.publish_event(&event.id, &event.json)),
            Message::Flush(_) => None,
        });
        let error = futures::future::join_all(sends).await.into_iter().find_map(Result::err);
        if let (Some(error), false) = (&error, failing) {
            tracing::warn!(%error, "could not publish events");
        }
        failing = error.is_some();
        for message in batch.drain(..) {
            if let Message::Flush(done) = message {
                let _ = done.send(());
            }
        }
    }
}
