//! The thread pools of the kernels.

use std::cell::{OnceCell, RefCell};
use std::sync::Arc;

use rayon::{ThreadPool, ThreadPoolBuildError, ThreadPoolBuilder};

thread_local! {
    /// This thread's last pool, and the process that its threads live in.
    static LAST: RefCell<Option<(u32, Arc<ThreadPool>)>> = const { RefCell::new(None) };
    /// A pool of this thread alone.
    static OWN: OnceCell<Arc<ThreadPool>> = const { OnceCell::new() };
}

/// Return the caller's own pool of `threads` threads, so that jobs side by side each have their
/// share of the CPUs. It is made anew when the number changes, and after a fork.
pub fn sized(threads: usize) -> Result<Arc<ThreadPool>, ThreadPoolBuildError> {
    if threads <= 1 {
        return own();
    }
    let process = std::process::id();
    let pool = match LAST.take() {
        Some((owner, pool)) if owner == process && pool.current_num_threads() == threads => pool,
        stale => {
            // Dropping a parent's pool would wait on locks that no thread here can release.
            std::mem::forget(stale.filter(|(owner, _)| *owner != process));
            let builder = ThreadPoolBuilder::new().thread_name(|i| format!("bedres-{i}"));
            Arc::new(builder.num_threads(threads).build()?)
        }
    };
    LAST.set(Some((process, pool.clone())));
    Ok(pool)
}

/// Work that stays on the calling thread finds its data in the cache, and waits for no other.
fn own() -> Result<Arc<ThreadPool>, ThreadPoolBuildError> {
    OWN.with(|own| match own.get() {
        Some(pool) => Ok(pool.clone()),
        None => {
            let pool = ThreadPoolBuilder::new().num_threads(1).use_current_thread().build()?;
            Ok(own.get_or_init(|| Arc::new(pool)).clone())
        }
    })
}

/// Cut each row of a table into pieces, and give each task its piece of every row.
pub(crate) fn across_rows<T>(table: &mut [T], row: usize, piece: usize) -> Vec<Vec<&mut [T]>> {
    let mut tasks: Vec<_> = (0..row.div_ceil(piece)).map(|_| Vec::new()).collect();
    for row in table.chunks_mut(row.max(1)) {
        tasks.iter_mut().zip(row.chunks_mut(piece)).for_each(|(task, part)| task.push(part));
    }
    tasks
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

    #[test]
    fn two_callers_do_not_share_their_threads() {
        let other = std::thread::spawn(|| sized(2).unwrap()).join().unwrap();
        assert!(!Arc::ptr_eq(&other, &sized(2).unwrap()));
    }

    #[test]
    fn one_thread_is_the_callers_own() {
        let here = std::thread::current().id();
        assert_eq!(sized(1).unwrap().install(|| std::thread::current().id()), here);
    }
}
