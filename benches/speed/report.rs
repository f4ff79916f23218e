//! Rounds, medians and spreads, as rows of a Markdown table and as a chart.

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

/// The ratios that have a target, for the chart.
pub struct Report(Vec<(String, f64, f64)>);

impl Report {
    pub fn new() -> Self {
        println!("| Work | Thorn | Baseline | Ratio (spread) | Target |\n|---|---|---|---|---|");
        Self(Vec::new())
    }

    /// `ours` and `theirs` have a rate for each round. The spread is from the lowest ratio to the
    /// highest.
    pub fn ratio(
        &mut self,
        work: &str,
        ours: &[f64],
        baseline: &str,
        theirs: &[f64],
        target: Option<f64>,
    ) {
        let ratios: Vec<_> = ours.iter().zip(theirs).map(|(ours, theirs)| ours / theirs).collect();
        let [low, middle, high] = [0.0, 0.5, 1.0].map(|share| quantile(&ratios, share));
        let spread =
            if ratios.len() > 1 { format!(" ({low:.2}–{high:.2})") } else { String::new() };
        let verdict = target.map(|target| {
            format!("{target}: {}", if middle >= target { "met" } else { "**missed**" })
        });
        println!(
            "| {work} | {:.0}/s | {baseline}, {:.0}/s | {middle:.2}{spread} | {} |",
            median(ours),
            median(theirs),
            verdict.unwrap_or_default()
        );
        self.0.extend(target.map(|target| (work.to_owned(), middle, target)));
    }

    /// A figure that is no ratio, with its target and whether it meets that.
    pub fn figure(&mut self, work: &str, value: &str, target: Option<(&str, bool)>) {
        let verdict = target.map(|(target, is_met)| {
            format!("{target}: {}", if is_met { "met" } else { "**missed**" })
        });
        println!("| {work} | {value} | | | {} |", verdict.unwrap_or_default());
    }

    /// A bar for each ratio, with a mark at its target.
    pub fn chart(&self) -> String {
        let (left, scale) =
            (400.0, 330.0 / self.0.iter().map(|(_, ratio, _)| *ratio).fold(1.0, f64::max));
        let height = 24 * self.0.len() + 44;
        let mut svg = format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 800 {height}\" font-family=\"sans-serif\" font-size=\"13\">\n\
             <rect width=\"800\" height=\"{height}\" fill=\"#fff\"/>\n<text x=\"{left}\" \
             y=\"20\">Ratio to the baseline. The black mark is the target.</text>\n"
        );
        for ((work, ratio, target), y) in self.0.iter().zip((34..).step_by(24)) {
            let (bar, mark, colour) = (
                ratio * scale,
                left + target * scale,
                if ratio >= target { "#3d9b76" } else { "#d9822b" },
            );
            svg += &format!(
                "<text x=\"390\" y=\"{0}\" text-anchor=\"end\">{work}</text><rect x=\"{left}\" y=\"{y}\" width=\"{bar:.0}\" height=\"16\" fill=\"{colour}\"/>\
                 <path d=\"M{mark:.0} {1}v22\" stroke=\"#000\" stroke-width=\"2\"/><text \
                 x=\"{2:.0}\" y=\"{0}\">{ratio:.2}</text>\n",
                y + 13,
                y - 3,
                mark.max(left + bar) + 8.0,
            );
        }
        svg + "</svg>\n"
    }
}
