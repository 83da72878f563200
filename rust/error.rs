//! The one way in which a kernel fails.

/// A bad argument, with a message for the caller. Python sees a `ValueError`.
#[derive(Debug, PartialEq)]
pub struct Invalid(pub String);

pub type Result<T = ()> = std::result::Result<T, Invalid>;

/// Return `Invalid` with the formatted message unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::error::Invalid(format!($($message)+)));
        }
    };
}
pub(crate) use ensure;

pub(crate) fn ensure_positive(name: &str, value: f64) -> Result {
    ensure!(value > 0.0 && value.is_finite(), "{name} must be positive and finite, not {value}");
    Ok(())
}

/// Check that all the slices of these lengths hold the same number of whole rows of `width`.
pub(crate) fn ensure_grids(width: usize, lengths: &[usize]) -> Result {
    ensure!(
        lengths.iter().all(|&n| n == lengths[0] && n.is_multiple_of(width)),
        "arrays of {lengths:?} elements are not equal grids of {width} columns"
    );
    Ok(())
}
