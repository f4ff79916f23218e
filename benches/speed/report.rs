//! Comparing Thorn with a baseline, and printing each result as a row of a Markdown table.

use std::time::{Duration, Instant};

use crate::rounds::{Ratio, interleave, median};

/// A comparison takes at least this many rounds, and this long.
const MIN_ROUNDS: usize = 4;
const MIN_TIME: Duration = Duration::from_secs(8);

/// One that is not steady by then is printed as it is, and says so.
const MAX_TIME: Duration = Duration::from_secs(300);

pub struct Report {
    /// What the sections multiply the size of their work by.
    pub scale: i32,
    /// Whether each comparison ends after two rounds.
    is_quick: bool,
}

impl Report {
    pub fn begin(scale: i32, is_quick: bool) -> Self {
        println!("| Work | Thorn | Baseline | Ratio (95% interval) | Rounds |");
        println!("|---|---|---|---|---|");
        Self { scale, is_quick }
    }

    /// Runs rounds until their ratio is steady. Each function gives the rate of one round.
    pub fn compare(
        &self,
        work: &str,
        mut ours: impl FnMut() -> f64,
        baseline: &str,
        mut theirs: impl FnMut() -> f64,
    ) {
        let began = Instant::now();
        let mut our_rates = Vec::new();
        let mut their_rates = Vec::new();
        loop {
            let [own, other] = interleave(2, [&mut ours, &mut theirs]);
            our_rates.extend(own);
            their_rates.extend(other);
            let has_enough = our_rates.len() >= MIN_ROUNDS && began.elapsed() >= MIN_TIME;
            let is_steady = has_enough && Ratio::of(&our_rates, &their_rates).is_steady();
            if is_steady || self.is_quick || began.elapsed() > MAX_TIME {
                return self.ratio(work, &our_rates, baseline, &their_rates);
            }
        }
    }

    /// `ours` and `theirs` have a rate for each round.
    pub fn ratio(&self, work: &str, ours: &[f64], baseline: &str, theirs: &[f64]) {
        let ratio = Ratio::of(ours, theirs);
        let doubt = if ratio.is_steady() { "" } else { ", unsteady" };
        let Ratio { mean, low, high } = ratio;
        let digits = if mean < 0.4 { 3 } else { 2 };
        println!(
            "| {work} | {}/s | {baseline}, {}/s | {mean:.digits$} ({low:.digits$}–{high:.digits$}) \
             | {}{doubt} |",
            with_commas(median(ours)),
            with_commas(median(theirs)),
            ours.len(),
        );
    }

    /// A figure that is no ratio.
    pub fn figure(&self, work: &str, value: &str) {
        println!("| {work} | {value} | | | |");
    }
}

/// A whole number, as in `10,000`.
pub fn with_commas(number: impl Into<f64>) -> String {
    let digits = format!("{:.0}", number.into());
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    Vec::from_iter(groups).join(",")
}
