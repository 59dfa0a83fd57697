//! Takes medians, and prints results as Markdown tables. A figure can have a goal, and its row then
//! says whether that was met. A missed goal does not fail the run.

use std::fmt::Display;

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2].midpoint(values[(values.len() - 1) / 2])
}

/// Of two figures that were measured in turns, so that the machine's speed cancels within each pair.
pub struct Ratio {
    /// The geometric mean.
    pub value: f64,
    /// With 95% confidence.
    pub interval: [f64; 2],
}

impl Ratio {
    pub fn of(above: impl IntoIterator<Item = f64>, below: impl IntoIterator<Item = f64>) -> Self {
        /// Student's t for one degree of freedom, for two, and so on.
        const T: [f64; 10] = [12.71, 4.30, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26, 2.23];
        let logarithms: Vec<_> = above.into_iter().zip(below).map(|(a, b)| (a / b).ln()).collect();
        let count = logarithms.len() as f64;
        let mean = logarithms.iter().sum::<f64>() / count;
        let variance = logarithms.iter().map(|it| (it - mean).powi(2)).sum::<f64>() / (count - 1.0);
        let margin =
            T[logarithms.len().saturating_sub(2).min(T.len() - 1)] * (variance / count).sqrt();
        Self { value: mean.exp(), interval: [mean - margin, mean + margin].map(f64::exp) }
    }
}

/// To three figures, but never less than its whole part.
pub fn short(value: f64) -> String {
    let decimals = [100.0, 10.0].into_iter().filter(|&limit| value < limit).count();
    format!("{value:.decimals$}")
}

/// Starts a table.
pub fn heading(title: impl Display, columns: &[&str]) {
    println!("\n## {title}\n\n| {} |\n{}|", columns.join(" | "), "|---".repeat(columns.len()));
}

pub fn row(cells: &[&dyn Display]) {
    println!("{}|", cells.iter().map(|cell| format!("| {cell} ")).collect::<String>());
}

#[derive(Clone, Copy)]
pub enum Goal {
    AtMost(f64),
    AtLeast(f64),
}

pub const GOAL_COLUMNS: [&str; 4] = ["Figure", "Measured", "Goal", ""];

impl Goal {
    pub fn is_met_by(self, value: f64) -> bool {
        match self {
            Self::AtMost(limit) => value <= limit,
            Self::AtLeast(limit) => value >= limit,
        }
    }

    /// A row under [`GOAL_COLUMNS`].
    pub fn judge(self, figure: impl Display, value: f64, unit: &str) {
        self.print(figure, (value, ""), unit);
    }

    /// The same with its interval, unless there was only one run.
    pub fn judge_ratio(self, figure: impl Display, Ratio { value, interval: [low, high] }: Ratio) {
        let interval = if low.is_nan() {
            String::new()
        } else {
            format!(" ({}–{})", short(low), short(high))
        };
        self.print(figure, (value, &interval), "×");
    }

    fn print(self, figure: impl Display, (value, interval): (f64, &str), unit: &str) {
        let goal = match self {
            Self::AtMost(limit) => format!("≤ {limit} {unit}"),
            Self::AtLeast(limit) => format!("≥ {limit} {unit}"),
        };
        let verdict = if self.is_met_by(value) { "met" } else { "**missed**" };
        row(&[&figure, &format_args!("{} {unit}{interval}", short(value)), &goal, &verdict]);
    }
}

/// A row under [`GOAL_COLUMNS`] for a figure that has no goal.
pub fn report(figure: impl Display, value: f64, unit: &str) {
    row(&[&figure, &format_args!("{} {unit}", short(value)), &"", &""]);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_summed_up_and_judged() {
        assert_eq!([median([9.0, 1.0, 2.0]), median([4.0, 1.0, 2.0, 9.0])], [2.0, 3.0]);
        assert_eq!([0.504, 25.04, 2900.4].map(short), ["0.50", "25.0", "2900"]);
        assert!(Goal::AtMost(2.0).is_met_by(2.0) && !Goal::AtLeast(20.0).is_met_by(19.9));
        assert!(!Goal::AtMost(2.0).is_met_by(f64::NAN));
        let Ratio { value, interval } = Ratio::of([1.0, 20.0, 400.0], [1.0, 10.0, 100.0]);
        assert_eq!([value, interval[0], interval[1]].map(short), ["2.00", "0.36", "11.2"]);
    }
}
