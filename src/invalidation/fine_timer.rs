//! Pauses shorter than a millisecond. tokio's timers would make them one or two.

use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe::Receiver;

/// The default, and any system but Linux, falls back on tokio's timers.
#[derive(Default)]
pub struct FineTimer(Option<Receiver>);

impl FineTimer {
    pub fn new() -> Self {
        Self(system::create())
    }

    pub async fn sleep(&mut self, pause: Duration) {
        if let Some(timer) = &mut self.0
            && system::start(timer, pause).is_some()
            && timer.read_u64().await.is_ok()
        {
            return;
        }
        tokio::time::sleep(pause).await;
    }
}

#[cfg(target_os = "linux")]
mod system {
    use rustix::time::{
        Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create, timerfd_settime,
    };

    use super::{Duration, Receiver};

    /// A timerfd reads like a pipe, which is the one kind that tokio adopts without `unsafe`.
    pub fn create() -> Option<Receiver> {
        let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC).ok()?;
        Receiver::from_owned_fd_unchecked(timer).ok()
    }

    pub fn start(timer: &Receiver, pause: Duration) -> Option<Itimerspec> {
        // Zero would switch the timer off.
        let it_value = pause.max(Duration::from_nanos(1)).try_into().ok()?;
        timerfd_settime(timer, TimerfdTimerFlags::empty(), &Itimerspec { it_value, it_interval: Timespec::default() })
            .ok()
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use super::{Duration, Receiver};

    pub fn create() -> Option<Receiver> {
        None
    }

    pub fn start(_: &Receiver, _: Duration) -> Option<()> {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn every_pause_ends_and_none_early() {
        for mut timer in [FineTimer::new(), FineTimer::default()] {
            for pause in [0, 300, 0, 300, 5000].map(Duration::from_micros) {
                let began = std::time::Instant::now();
                tokio::time::timeout(Duration::from_secs(20), timer.sleep(pause)).await.unwrap();
                assert!(began.elapsed() >= pause);
            }
        }
    }
}
