//! A loopback TCP proxy that can delay traffic, change it, cut it, or drop it in silence.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

#[derive(Default)]
struct State {
    is_silent: bool,
    is_cut: bool,
    is_closed: bool,
    /// Answers wait on a connection whose last request held this text.
    holds_answers_to: Option<&'static str>,
    held: Vec<u8>,
    /// A request, and what is sent in its place.
    replacement: Option<(Vec<u8>, Vec<u8>)>,
    delay: Duration,
    /// Connections of an earlier generation stay silent for good, as behind a firewall that lost them.
    generation: u32,
    streams: Vec<TcpStream>,
}

pub struct Proxy {
    host: &'static str,
    pub port: u16,
    state: Arc<Mutex<State>>,
}

impl Proxy {
    pub fn to(target: u16) -> Self {
        Self::at(("127.0.0.1", 0), target)
    }

    pub fn at(address: (&'static str, u16), target: u16) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let proxy = Self { host: address.0, port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = proxy.state.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let mut now = state.lock().unwrap();
                if now.is_closed {
                    return;
                }
                let Some(server) = (!now.is_cut).then(|| TcpStream::connect(("127.0.0.1", target)).ok()).flatten()
                else {
                    continue;
                };
                let last_request = Arc::<Mutex<String>>::default();
                for (from, to, is_answer) in [(&client, &server, false), (&server, &client, true)] {
                    let (from, to, state, generation) =
                        (from.try_clone().unwrap(), to.try_clone().unwrap(), state.clone(), now.generation);
                    let last_request = last_request.clone();
                    std::thread::spawn(move || relay(from, to, is_answer, &last_request, &state, generation));
                }
                now.streams.extend([client, server]);
            }
        });
        proxy
    }

    pub fn go_silent(&self) {
        self.state.lock().unwrap().is_silent = true;
    }

    pub fn cut(&self) {
        let mut state = self.state.lock().unwrap();
        state.is_cut = true;
        state.streams.drain(..).for_each(|stream| _ = stream.shutdown(Shutdown::Both));
    }

    /// Requests with this text pass, and their answers wait for `restore`.
    pub fn hold_answers_to(&self, text: &'static str) {
        self.state.lock().unwrap().holds_answers_to = Some(text);
    }

    pub fn is_holding(&self, text: &str) -> bool {
        String::from_utf8_lossy(&self.state.lock().unwrap().held).contains(text)
    }

    /// Replaces the next request that holds `request`.
    pub fn replace_once(&self, request: Vec<u8>, instead: Vec<u8>) {
        self.state.lock().unwrap().replacement = Some((request, instead));
    }

    pub fn delay(&self, delay: Duration) {
        self.state.lock().unwrap().delay = delay;
    }

    pub fn restore(&self) {
        let mut state = self.state.lock().unwrap();
        state.holds_answers_to = None;
        state.generation += u32::from(state.is_silent);
        (state.is_silent, state.is_cut, state.delay) = (false, false, Duration::ZERO);
    }
}

fn relay(
    mut from: TcpStream,
    mut to: TcpStream,
    is_answer: bool,
    last_request: &Mutex<String>,
    state: &Mutex<State>,
    generation: u32,
) {
    let _ = to.set_nodelay(true);
    let mut buffer = [0; 16 << 10];
    loop {
        let length = from.read(&mut buffer).unwrap_or(0);
        let is_held =
            || state.lock().unwrap().holds_answers_to.is_some_and(|text| last_request.lock().unwrap().contains(text));
        if !is_answer {
            *last_request.lock().unwrap() = String::from_utf8_lossy(&buffer[..length]).into();
        } else if is_held() {
            state.lock().unwrap().held.extend_from_slice(&buffer[..length]);
            super::eventually("answers are let go", || !is_held());
        }
        let (passes, delay) =
            state.lock().map(|now| (!now.is_silent && now.generation == generation, now.delay)).unwrap();
        std::thread::sleep(delay);
        let replaced = state
            .lock()
            .unwrap()
            .replacement
            .take_if(|(request, _)| buffer[..length].windows(request.len()).any(|part| part == request));
        let bytes = replaced.as_ref().map_or(&buffer[..length], |(_, instead)| instead);
        if passes && (length == 0 || to.write_all(bytes).is_err()) {
            let _ = to.shutdown(Shutdown::Both);
        }
        if length == 0 {
            return;
        }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.restore();
        self.cut();
        self.state.lock().unwrap().is_closed = true;
        let _ = TcpStream::connect((self.host, self.port));
    }
}
