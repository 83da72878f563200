//! Vector arithmetic, with the instructions chosen at run time.
//!
//! Kernels are plain loops over small arrays. `vectorised!` compiles one for each instruction
//! set; whatever it calls must be `#[inline(always)]` to share in that.

use std::ops::{Add, Div, Mul, Sub};
use std::sync::atomic::{AtomicUsize, Ordering};

/// The instruction sets that kernels are compiled for, narrowest first.
pub const PATHS: [&str; 3] = ["baseline", "avx2", "avx512"];

static LIMIT: AtomicUsize = AtomicUsize::new(usize::MAX);

/// How many of the `PATHS` this CPU can run.
#[inline]
pub fn runnable() -> usize {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::is_x86_feature_detected as has;
        if has!("avx512bw") && has!("avx512cd") && has!("avx512dq") && has!("avx512vl") {
            return 3;
        }
        if has!("avx2") && has!("fma") {
            return 2;
        }
    }
    1
}

/// Keep every kernel to the first `count` of the `PATHS`, so that each can be tested and timed.
pub fn limit(count: usize) {
    LIMIT.store(count, Ordering::Relaxed);
}

/// How many of the `PATHS` a kernel may choose from. It takes the last.
#[inline]
pub fn allowed() -> usize {
    runnable().min(LIMIT.load(Ordering::Relaxed))
}

/// Define a function that runs with AVX-512, AVX2 or the baseline, as the CPU allows.
///
/// In its body the constant `FMA` says whether the CPU has a fused multiply-add, and `WIDE` whether
/// it has the registers of AVX-512.
macro_rules! vectorised {
    (
        $(#[$meta:meta])*
        $vis:vis fn $name:ident($($arg:ident: $type:ty),* $(,)?) $(-> $out:ty)? $body:block
    ) => {
        $(#[$meta])*
        $vis fn $name($($arg: $type),*) $(-> $out)? {
            #[inline(always)]
            fn body<const FMA: bool, const WIDE: bool>($($arg: $type),*) $(-> $out)? $body

            #[cfg(target_arch = "x86_64")]
            {
                #[target_feature(enable = "avx512bw,avx512cd,avx512dq,avx512vl")]
                fn avx512($($arg: $type),*) $(-> $out)? {
                    body::<true, true>($($arg),*)
                }
                #[target_feature(enable = "avx2,fma")]
                fn avx2($($arg: $type),*) $(-> $out)? {
                    body::<true, false>($($arg),*)
                }
                match $crate::simd::allowed() {
                    // SAFETY: the CPU has the features that the function was compiled with.
                    3 => return unsafe { avx512($($arg),*) },
                    // SAFETY: as above.
                    2 => return unsafe { avx2($($arg),*) },
                    _ => {}
                }
            }
            body::<{ cfg!(target_arch = "aarch64") }, false>($($arg),*)
        }
    };
}
pub(crate) use vectorised;

/// Keep the compiler from vectorising the enclosing loop across its iterations, which would turn
/// plain loads into gathers. Those are several times slower on many CPUs.
#[inline(always)]
pub fn keep_lanes() {
    std::hint::black_box(());
}

/// Ask for a value's cache line ahead of its use.
#[inline(always)]
pub fn prefetch<T>(_value: &T) {
    // SAFETY: every x86-64 CPU has this instruction, and it changes nothing.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(std::ptr::from_ref(_value).cast());
    }
}

/// `a * b + c`, rounded once where the CPU can do that.
#[inline(always)]
pub fn mul_add<const FMA: bool>(a: f32, b: f32, c: f32) -> f32 {
    if FMA { a.mul_add(b, c) } else { a * b + c }
}

pub const LANES: usize = 8;
pub const SINGLES: usize = 16;

/// The coefficients of `exp(-r)`, from the highest power down.
const TAYLOR: [f64; 12] = {
    let (mut terms, mut power) = ([1.0; 12], 1);
    while power < 12 {
        terms[11 - power] = -terms[12 - power] / power as f64;
        power += 1;
    }
    terms
};

/// The coefficients of `2^r`, likewise.
const BINARY_TAYLOR: [f32; 7] = {
    let (mut terms, mut power) = ([1.0; 7], 1);
    while power < 7 {
        terms[6 - power] = terms[7 - power] * std::f32::consts::LN_2 / power as f32;
        power += 1;
    }
    terms
};

/// What a factorisation needs of a vector, in either precision.
pub trait Vector: Copy + Default + Mul<Output = Self> {
    /// `self - a * b`
    fn less_product(self, a: Self, b: Self) -> Self;
    /// One over the root of each lane, or of `floor` if that is larger.
    fn inverse_root(self, floor: f64) -> Self;
}

/// Define a vector: numbers that go through the same arithmetic side by side, and never mix.
macro_rules! vector {
    ($name:ident, $number:ty, $lanes:ident) => {
        #[derive(Clone, Copy, Default)]
        #[repr(C, align(64))]
        pub struct $name<const FMA: bool>(pub [$number; $lanes]);

        impl<const FMA: bool> $name<FMA> {
            #[inline(always)]
            pub fn all(value: $number) -> Self {
                Self([value; $lanes])
            }

            #[inline(always)]
            pub fn zip(mut self, other: Self, f: impl Fn($number, $number) -> $number) -> Self {
                for lane in 0..$lanes {
                    self.0[lane] = f(self.0[lane], other.0[lane]);
                }
                self
            }

            #[inline(always)]
            pub fn map(self, f: impl Fn($number) -> $number) -> Self {
                self.zip(self, |a, _| f(a))
            }

            /// `self + a * b`
            #[inline(always)]
            pub fn add_product(mut self, a: Self, b: Self) -> Self {
                for lane in 0..$lanes {
                    let (a, b, c) = (a.0[lane], b.0[lane], self.0[lane]);
                    self.0[lane] = if FMA { a.mul_add(b, c) } else { a * b + c };
                }
                self
            }

            /// `self - a * b`
            #[inline(always)]
            pub fn sub_product(self, a: Self, b: Self) -> Self {
                self.add_product(a.map(|a| -a), b)
            }

            /// The larger of each lane and `floor`; `floor` for NaN.
            #[inline(always)]
            pub fn at_least(self, floor: $number) -> Self {
                self.map(|a| if a > floor { a } else { floor })
            }

            /// The smaller of each lane and `ceiling`; `ceiling` for NaN.
            #[inline(always)]
            pub fn at_most(self, ceiling: $number) -> Self {
                self.map(|a| if a < ceiling { a } else { ceiling })
            }

            #[inline(always)]
            pub fn sqrt(self) -> Self {
                self.map(<$number>::sqrt)
            }
        }

        impl<const FMA: bool> Vector for $name<FMA> {
            #[inline(always)]
            fn less_product(self, a: Self, b: Self) -> Self {
                self.sub_product(a, b)
            }

            #[inline(always)]
            fn inverse_root(self, floor: f64) -> Self {
                Self::all(1.0) / self.at_least(floor as $number).sqrt()
            }
        }

        lanewise!($name, $number: Add add, Sub sub, Mul mul, Div div);
    };
}

macro_rules! lanewise {
    ($name:ident, $number:ty: $($trait:ident $method:ident),*) => {$(
        impl<const FMA: bool> $trait for $name<FMA> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                self.zip(other, <$number>::$method)
            }
        }
    )*};
}

vector!(Lanes, f64, LANES);
vector!(Singles, f32, SINGLES);

impl<const FMA: bool> Lanes<FMA> {
    /// `exp(-x)` for lanes from 0 to 700, with a relative error under 1e-13.
    ///
    /// Each step waits for the one before, so several vectors take hardly longer than one.
    #[inline(always)]
    pub fn decay<const N: usize>(x: [Self; N]) -> [Self; N] {
        use std::f64::consts::{LN_2, LOG2_E};
        // Adding this rounds to a whole number and leaves that in the low bits.
        let round = Self::all(1.5 * (1u64 << 52) as f64);
        // exp(-x) = 2^n exp(-r), with |r| <= ln(2) / 2 for the Taylor series.
        let (mut n, mut r, mut series) = (x, x, [Self::all(TAYLOR[0]); N]);
        for i in 0..N {
            n[i] = round.sub_product(x[i], Self::all(LOG2_E));
            r[i] = x[i].add_product(n[i] - round, Self::all(LN_2));
        }
        for &term in &TAYLOR[1..] {
            for i in 0..N {
                series[i] = Self::all(term).add_product(series[i], r[i]);
            }
        }
        for i in 0..N {
            series[i] = series[i]
                .zip(n[i], |a, n| f64::from_bits(a.to_bits().wrapping_add(n.to_bits() << 52)));
        }
        series
    }
}

impl<const FMA: bool> Singles<FMA> {
    #[inline(always)]
    pub fn flatten(vectors: &[Self]) -> &[f32] {
        // SAFETY: a vector is `SINGLES` numbers in 64 bytes, and so has no padding.
        unsafe { std::slice::from_raw_parts(vectors.as_ptr().cast(), vectors.len() * SINGLES) }
    }

    #[inline(always)]
    pub fn flatten_mut(vectors: &mut [Self]) -> &mut [f32] {
        let count = vectors.len() * SINGLES;
        // SAFETY: as above.
        unsafe { std::slice::from_raw_parts_mut(vectors.as_mut_ptr().cast(), count) }
    }

    /// `exp(-x)`, held between 2^-60 and 2^60.
    #[inline(always)]
    pub fn decay<const N: usize>(mut x: [Self; N]) -> [Self; N] {
        for exponent in &mut x {
            keep_lanes();
            let scaled = *exponent * Self::all(-std::f32::consts::LOG2_E);
            *exponent = scaled.at_least(-60.0).at_most(60.0);
        }
        Self::exp2(x)
    }

    /// `x / (1 + exp(-x))`
    #[inline(always)]
    pub fn silu<const N: usize>(mut x: [Self; N]) -> [Self; N] {
        let decays = Self::decay(x);
        for (x, decay) in x.iter_mut().zip(decays) {
            keep_lanes();
            *x = *x / (Self::all(1.0) + decay);
        }
        x
    }

    /// `2^x` for lanes from -126 to 126, with a relative error under 3e-7.
    #[inline(always)]
    pub fn exp2<const N: usize>(x: [Self; N]) -> [Self; N] {
        let round = Self::all(1.5 * (1 << 23) as f32);
        let (mut n, mut r, mut series) = (x, x, [Self::all(BINARY_TAYLOR[0]); N]);
        for i in 0..N {
            keep_lanes();
            n[i] = x[i] + round;
            r[i] = x[i] - (n[i] - round);
        }
        for &term in &BINARY_TAYLOR[1..] {
            for i in 0..N {
                keep_lanes();
                series[i] = Self::all(term).add_product(series[i], r[i]);
            }
        }
        for i in 0..N {
            keep_lanes();
            series[i] = series[i]
                .zip(n[i], |a, n| f32::from_bits(a.to_bits().wrapping_add(n.to_bits() << 23)));
        }
        series
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decay<const FMA: bool>(x: f64) -> f64 {
        Lanes::<FMA>::decay([Lanes::all(x)])[0].0[LANES - 1]
    }

    #[test]
    fn decay_is_the_exponential_with_and_without_fma() {
        for x in (0..=70_000).map(|i| f64::from(i) / 100.0) {
            for got in [decay::<true>(x), decay::<false>(x)] {
                assert!((got / (-x).exp() - 1.0).abs() < 1e-13, "{x}");
            }
        }
        assert_eq!(decay::<true>(0.0), 1.0);
    }

    #[test]
    fn exp2_is_a_power_of_two() {
        for x in (-12_600..=12_600).map(|i| i as f32 / 100.0) {
            let got = Singles::<false>::exp2([Singles::all(x)])[0].0[0];
            assert!((f64::from(got) / f64::from(x).exp2() - 1.0).abs() < 3e-7, "{x}");
        }
    }
}
