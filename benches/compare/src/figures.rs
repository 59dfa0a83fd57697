//! Takes medians, and prints results as Markdown tables. A figure can have a goal, and its row then
//! says whether that was met. A missed goal does not fail the run.

use std::fmt::Display;

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2].midpoint(values[(values.len() - 1) / 2])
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
        let goal = match self {
            Self::AtMost(limit) => format!("≤ {limit} {unit}"),
            Self::AtLeast(limit) => format!("≥ {limit} {unit}"),
        };
        let verdict = if self.is_met_by(value) { "met" } else { "**missed**" };
        row(&[&figure, &format_args!("{} {unit}", short(value)), &goal, &verdict]);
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
    }
}
