//! A blocking HTTP/1.1 client. Sending and receiving are separate steps, so that a test can
//! have many requests waiting without a thread for each.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

#[derive(Debug, Clone)]
pub struct Reply {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Reply {
    /// Empty if it is missing.
    pub fn header(&self, name: &str) -> &str {
        self.headers.iter().find(|(found, _)| found.eq_ignore_ascii_case(name)).map_or("", |(_, value)| value)
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {} {}", self.status, self.text()))
    }

    /// The `value` of an item, or the problem's code.
    pub fn value(&self) -> String {
        self.json()[if self.status == 200 { "value" } else { "code" }].as_str().unwrap_or("(none)").into()
    }

    fn cache_status(&self, parameter: &str) -> Option<&str> {
        self.header("cache-status").split("; ").find_map(|part| part.strip_prefix(parameter))
    }

    /// l1, l2, db, bloom, fallback or refused.
    pub fn source(&self) -> &str {
        self.cache_status("detail=").unwrap_or_default()
    }

    pub fn ttl(&self) -> Option<i64> {
        self.cache_status("ttl=")?.parse().ok()
    }

    pub fn is_stale(&self) -> bool {
        self.ttl().is_some_and(|ttl| ttl < 0)
    }

    /// Such as "old from l1", or "old from l1, stale".
    pub fn summary(&self) -> String {
        format!("{} from {}{}", self.value(), self.source(), if self.is_stale() { ", stale" } else { "" })
    }
}

pub struct Client {
    pub stream: BufReader<TcpStream>,
    expects_body: bool,
}

impl Client {
    pub fn connect(port: u16) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(super::PATIENCE * 2)).unwrap();
        Self { stream: BufReader::new(stream), expects_body: true }
    }

    pub fn send(&mut self, method: &str, path: &str, headers: &[(&str, &str)], body: &str) {
        let headers: String = headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        self.expects_body = method != "HEAD";
        self.write(&format!(
            "{method} {path} HTTP/1.1\r\nhost: levee\r\n{headers}content-length: {}\r\n\r\n{body}",
            body.len()
        ));
    }

    /// A server may answer and close before all is written; the answer is what matters.
    pub fn write(&mut self, text: &str) {
        let _ = self.stream.get_mut().write_all(text.as_bytes());
    }

    pub fn get(&mut self, path: &str) -> Reply {
        self.get_with(path, &[])
    }

    pub fn get_with(&mut self, path: &str, headers: &[(&str, &str)]) -> Reply {
        self.send("GET", path, headers, "");
        self.reply()
    }

    #[track_caller]
    pub fn reply(&mut self) -> Reply {
        self.try_reply().expect("the connection closed without an answer")
    }

    pub fn try_reply(&mut self) -> Option<Reply> {
        let mut lines = (&mut self.stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let status = lines.next()?.split(' ').nth(1)?.parse().ok()?;
        let headers =
            lines.filter_map(|line| line.split_once(": ").map(|(name, value)| (name.into(), value.into()))).collect();
        let mut reply = Reply { status, headers, body: Vec::new() };
        if self.expects_body && status != 304 {
            reply.body = vec![0; reply.header("content-length").parse().unwrap_or(0)];
            self.stream.read_exact(&mut reply.body).ok()?;
        }
        Some(reply)
    }
}
