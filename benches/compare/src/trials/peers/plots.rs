//! Draws this trial's results as the SVG plots in `docs/performance.md`. One compares the servers'
//! CPU time for each subscriber, and the other shows how the share of people reached grows with
//! time.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Case, Contender};
use crate::figures::short;

const FONT: (&str, u32) = ("sans-serif", 17);
const WIDTH: u32 = 760;
const BAR_PIXELS: u32 = 26;

/// They can be told apart with any kind of colour blindness.
fn colour(contender: Contender) -> RGBColor {
    match contender {
        Contender::Floor => RGBColor(150, 150, 150),
        Contender::Capcast => RGBColor(0, 114, 178),
        Contender::Nats => RGBColor(0, 158, 115),
        Contender::Kamailio => RGBColor(213, 94, 0),
    }
}

/// A bar for each contender in each case, with a gap between cases.
pub fn costs(path: &Path, cases: &[Case]) -> Result<()> {
    let (mut bars, mut height) = (Vec::new(), 0.0);
    for case in cases.iter().rev() {
        let mut costs: Vec<_> = case.samples.iter().map(|&(who, _)| (who, case.cpu(who))).collect();
        costs.sort_by(|(_, one), (_, other)| other.total_cmp(one));
        for (number, &(who, cpu)) in (1..).zip(&costs) {
            bars.push((height, who, cpu, if number == costs.len() { case.name } else { "" }));
            height += 1.0;
        }
        height += 0.5;
    }
    let area = SVGBackend::new(path, (WIDTH, 80 + BAR_PIXELS * height as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    let longest = bars.iter().map(|&(_, _, cpu, _)| cpu).fold(0.0, f64::max);
    let mut chart = ChartBuilder::on(&area)
        .margin(12)
        .margin_left(150)
        .x_label_area_size(44)
        .build_cartesian_2d(0.0..1.3 * longest, -0.3..height - 0.5)?;
    let label = "Server CPU for each subscriber, µs";
    chart
        .configure_mesh()
        .disable_mesh()
        .x_desc(label)
        .x_label_formatter(&|x| format!("{x}"))
        .label_style(FONT)
        .draw()?;
    for (foot, who, cpu, case) in bars {
        let style = |side| TextStyle::from(FONT).pos(Pos::new(side, VPos::Center));
        let [(start, middle), (end, _)] = [0.0, cpu].map(|x| chart.backend_coord(&(x, foot + 0.4)));
        chart.draw_series([Rectangle::new(
            [(0.0, foot), (cpu, foot + 0.8)],
            colour(who).filled(),
        )])?;
        area.draw_text(
            &format!("{} {}", who.name(), short(cpu)),
            &style(HPos::Left),
            (end + 6, middle),
        )?;
        area.draw_text(case, &style(HPos::Right), (start - 10, middle))?;
    }
    Ok(area.present()?)
}

/// How much of the crowd has the alert, over time.
pub fn arrivals(path: &Path, case: &Case) -> Result<()> {
    let area = SVGBackend::new(path, (WIDTH, 320)).into_drawing_area();
    area.fill(&WHITE)?;
    let timed = case.samples.iter().filter(|(_, samples)| !samples[0].curve.is_empty());
    let curve = |who| (0..=100).map(move |at| (case.median(who, |sample| sample.curve[at]), at));
    let slowest = timed
        .clone()
        .map(|&(who, _)| case.median(who, |sample| sample.last_ms))
        .fold(0.0, f64::max);
    let mut chart = ChartBuilder::on(&area)
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(60)
        .build_cartesian_2d(0.0..1.05 * slowest, 0..100_usize)?;
    let mut mesh = chart.configure_mesh();
    mesh.x_desc("Milliseconds from the PUBLISH")
        .y_desc("Reached, %")
        .x_label_formatter(&|x| format!("{x}"));
    mesh.light_line_style(TRANSPARENT).bold_line_style(BLACK.mix(0.08)).label_style(FONT).draw()?;
    for &(who, _) in timed {
        let pen = colour(who).stroke_width(2);
        let line = chart.draw_series(LineSeries::new(curve(who), pen))?;
        line.label(who.name()).legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], pen));
    }
    let mut legend = chart.configure_series_labels();
    legend
        .position(SeriesLabelPosition::LowerRight)
        .background_style(WHITE)
        .label_font(FONT)
        .draw()?;
    Ok(area.present()?)
}
