//! The threads that serve connections, each with a runtime of its own.
//!
//! A connection stays on one thread, and so do the loads that it starts. That spares every
//! request the wake-ups between threads that a work-stealing runtime makes.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::runtime::{Builder, Handle};

/// For compressing large bodies and resolving names.
const BLOCKING_THREADS: usize = 4;

pub struct Workers {
    /// A handle is cloned for each of its connections, which counts them.
    handles: Vec<Arc<Handle>>,
    turn: AtomicUsize,
}

pub fn single_thread_runtime() -> std::io::Result<tokio::runtime::Runtime> {
    Builder::new_current_thread().max_blocking_threads(BLOCKING_THREADS).enable_all().build()
}

impl Workers {
    /// One worker is the calling thread itself. More leave it to the background work.
    pub fn start(count: usize) -> std::io::Result<Arc<Self>> {
        let start = |number: usize| {
            let runtime = single_thread_runtime()?;
            let handle = Arc::new(runtime.handle().clone());
            std::thread::Builder::new()
                .name(format!("worker-{number}"))
                .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
            Ok(handle)
        };
        let handles = if count == 1 {
            vec![Arc::new(Handle::current())]
        } else {
            (0..count).map(start).collect::<std::io::Result<_>>()?
        };
        Ok(Arc::new(Self { handles, turn: AtomicUsize::new(0) }))
    }

    /// Each worker in turn, for sockets that all of them share.
    pub fn next(&self) -> &Handle {
        &self.handles[self.turn.fetch_add(1, Ordering::Relaxed) % self.handles.len()]
    }

    /// Runs a connection on the worker that has the fewest.
    pub fn spawn(&self, connection: impl Future<Output = ()> + Send + 'static) {
        if let Some(worker) = self.handles.iter().min_by_key(|worker| Arc::strong_count(worker)) {
            let counted = worker.clone();
            worker.spawn(async move {
                connection.await;
                drop(counted);
            });
        }
    }
}
