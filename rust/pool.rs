//! The thread pool of the kernels.

use std::sync::{Arc, Mutex, PoisonError};

use rayon::{ThreadPool, ThreadPoolBuildError, ThreadPoolBuilder};

/// The last pool, and the process that its threads live in.
static LAST: Mutex<Option<(u32, Arc<ThreadPool>)>> = Mutex::new(None);

/// Return a pool of `threads` threads, made anew when the number changes and after a fork.
///
/// Call this with the GIL held: Python then cannot fork while the lock is taken.
pub fn sized(threads: usize) -> Result<Arc<ThreadPool>, ThreadPoolBuildError> {
    let (process, threads) = (std::process::id(), threads.max(1));
    let mut last = LAST.lock().unwrap_or_else(PoisonError::into_inner);
    let pool = match last.take() {
        Some((owner, pool)) if owner == process && pool.current_num_threads() == threads => pool,
        stale => {
            // Dropping a parent's pool would wait on locks that no thread here can release.
            std::mem::forget(stale.filter(|(owner, _)| *owner != process));
            let builder = ThreadPoolBuilder::new().thread_name(|i| format!("bedres-{i}"));
            Arc::new(builder.num_threads(threads).build()?)
        }
    };
    *last = Some((process, pool.clone()));
    Ok(pool)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn is_kept_until_its_size_changes() {
        let first = sized(2).unwrap();
        assert!(Arc::ptr_eq(&first, &sized(2).unwrap()));
        assert_eq!(sized(3).unwrap().current_num_threads(), 3);
    }
}
