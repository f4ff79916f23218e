//! Measuring in rounds that take turns, and how sure a ratio is after them.

use std::time::{Duration, Instant};

/// The value that `share` of the others are below.
pub fn quantile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((sorted.len() - 1) as f64 * share).round() as usize]
}

pub fn median(values: &[f64]) -> f64 {
    quantile(values, 0.5)
}

/// Runs each contender once in each round, starting with another each time, and gives the results.
pub fn interleave<T, const N: usize>(
    rounds: usize,
    contenders: [&mut dyn FnMut() -> T; N],
) -> [Vec<T>; N] {
    let mut results = [const { Vec::new() }; N];
    for (round, place) in (0..rounds).flat_map(|round| (0..N).map(move |place| (round, place))) {
        let index = (round + place) % N;
        results[index].push(contenders[index]());
    }
    results
}

/// How many times a second `work` runs, over `span`.
pub fn rate(span: Duration, mut work: impl FnMut()) -> f64 {
    let (began, mut count) = (Instant::now(), 0);
    while began.elapsed() < span {
        work();
        count += 1;
    }
    f64::from(count) / began.elapsed().as_secs_f64()
}

/// The geometric mean of the ratios of some rounds, with its 95% confidence interval.
pub struct Ratio {
    pub mean: f64,
    pub low: f64,
    pub high: f64,
}

impl Ratio {
    /// It takes at least two rounds.
    pub fn of(ours: &[f64], theirs: &[f64]) -> Self {
        let logs = Vec::from_iter(ours.iter().zip(theirs).map(|(one, other)| (one / other).ln()));
        let count = logs.len() as f64;
        let mean = logs.iter().sum::<f64>() / count;
        let variance = logs.iter().map(|log| (log - mean).powi(2)).sum::<f64>() / (count - 1.0);
        let margin = students_t(logs.len() - 1) * (variance / count).sqrt();
        Self { mean: mean.exp(), low: (mean - margin).exp(), high: (mean + margin).exp() }
    }

    /// Whether the whole interval is no wider than a tenth of the ratio.
    pub fn is_steady(&self) -> bool {
        self.high - self.low <= self.mean / 10.0
    }
}

/// The two-sided 95% point. Between the listed degrees of freedom it errs on the wide side.
fn students_t(freedom: usize) -> f64 {
    match freedom {
        0..=1 => 12.71,
        2 => 4.31,
        3 => 3.19,
        4 => 2.78,
        5..=6 => 2.58,
        7..=8 => 2.37,
        9..=14 => 2.27,
        15..=29 => 2.14,
        _ => 2.05,
    }
}
