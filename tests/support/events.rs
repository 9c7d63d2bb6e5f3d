//! A blocking client for server-sent events over HTTP/1.1.

use std::io::{BufRead, Read};

use serde_json::Value;

use super::{Client, Levee, Reply};

pub const EVENTS: (&str, &str) = ("accept", "text/event-stream");

#[derive(Debug, Default, PartialEq)]
pub struct Event {
    pub name: Option<String>,
    pub id: Option<String>,
    /// `None` for a heartbeat.
    pub data: Option<String>,
}

impl Event {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(self.data.as_ref().unwrap()).unwrap()
    }

    /// The `value` of an item, or the problem's code.
    pub fn value(&self) -> String {
        self.json()[if self.name.as_deref() == Some("problem") { "code" } else { "value" }].as_str().unwrap().into()
    }
}

pub struct Events {
    pub head: Reply,
    pub client: Client,
    unread: Vec<u8>,
}

impl Events {
    #[track_caller]
    pub fn of(mut client: Client) -> Self {
        let head = client.reply();
        assert_eq!((head.status, head.header("content-type")), (200, EVENTS.1), "{}", head.text());
        Self { head, client, unread: Vec::new() }
    }

    /// `None` at a clean end. A connection that is merely closed fails the test.
    #[track_caller]
    pub fn event_or_heartbeat(&mut self) -> Option<Event> {
        let mut searched = 0;
        let end = loop {
            if let Some(place) = memchr::memmem::find(&self.unread[searched..], b"\n\n") {
                break searched + place + 2;
            }
            searched = self.unread.len().saturating_sub(1);
            let mut size = String::new();
            self.client.stream.read_line(&mut size).unwrap();
            let mut chunk = vec![0; usize::from_str_radix(size.trim(), 16).expect("the stream was cut") + 2];
            self.client.stream.read_exact(&mut chunk).unwrap();
            if chunk.len() == 2 {
                assert_eq!(self.unread, b"");
                return None;
            }
            self.unread.extend(&chunk[..chunk.len() - 2]);
        };
        let (text, mut event) = (String::from_utf8(self.unread.drain(..end).collect()).unwrap(), Event::default());
        for (field, value) in text.lines().filter_map(|line| line.split_once(':')) {
            let value = value.strip_prefix(' ').unwrap_or(value).to_owned();
            match field {
                "event" => event.name = Some(value),
                "id" => event.id = Some(value),
                "data" => event.data = Some(event.data.map_or(String::new(), |lines| lines + "\n") + &value),
                _ => assert_eq!(field, ""),
            }
        }
        Some(event)
    }

    #[track_caller]
    pub fn try_event(&mut self) -> Option<Event> {
        let began = std::time::Instant::now();
        loop {
            let event = self.event_or_heartbeat()?;
            if event.data.is_some() {
                return Some(event);
            }
            assert!(began.elapsed() < super::PATIENCE, "gave up waiting for an event");
        }
    }

    #[track_caller]
    pub fn event(&mut self) -> Event {
        self.try_event().expect("the stream has ended")
    }

    #[track_caller]
    pub fn value(&mut self) -> String {
        self.event().value()
    }

    /// The values up to and including this one.
    #[track_caller]
    pub fn values_until(&mut self, last: &str) -> Vec<String> {
        let mut values = vec![self.value()];
        while values.last().unwrap() != last {
            values.push(self.value());
        }
        values
    }
}

impl Levee {
    #[track_caller]
    pub fn follow(&self, path: &str) -> Events {
        self.follow_with(path, &[])
    }

    #[track_caller]
    pub fn follow_with(&self, path: &str, headers: &[(&str, &str)]) -> Events {
        let mut client = self.client();
        client.send("GET", path, &[headers, &[EVENTS]].concat(), "");
        Events::of(client)
    }
}
