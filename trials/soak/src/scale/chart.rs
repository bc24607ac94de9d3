//! Line charts as SVG files.

use std::path::Path;

use plotters::prelude::*;

use crate::Failure;

/// Told apart with any kind of colour vision (Okabe and Ito).
const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115), RGBColor(204, 121, 167)];
const FONT: (&str, u32) = ("sans-serif", 16);

pub struct Chart {
    pub file: &'static str,
    pub x: Axis,
    pub y: Axis,
    pub lines: Vec<(&'static str, Vec<(f64, f64)>)>,
}

#[derive(Clone, Copy)]
pub enum Axis {
    Linear(&'static str),
    /// Marked at the powers of this base.
    Logarithmic(&'static str, f64),
}

impl Axis {
    fn title(self) -> &'static str {
        let (Self::Linear(title) | Self::Logarithmic(title, _)) = self;
        title
    }

    fn place(self, value: f64) -> f64 {
        if let Self::Logarithmic(_, base) = self { value.log(base) } else { value }
    }

    fn label(self, place: f64) -> String {
        match self {
            Self::Linear(_) => format!("{}", (place * 100.0).round() / 100.0),
            Self::Logarithmic(_, base) if (place - place.round()).abs() < 1e-6 => {
                format!("{:.0}", base.powf(place))
            }
            Self::Logarithmic(..) => String::new(),
        }
    }

    /// With so large a share left free at the far end.
    fn span(self, values: impl Iterator<Item = f64>, free: f64) -> std::ops::Range<f64> {
        let places = values.map(|value| self.place(value));
        let (least, most) = places.fold((f64::MAX, 1e-9), |(least, most), it| (it.min(least), it.max(most)));
        let first = if let Self::Linear(_) = self { 0.0 } else { (least + 1e-9).floor() - 0.05 };
        first..most + (most - first) * free
    }
}

impl Chart {
    pub fn draw(&self, folder: &Path) -> Result<(), Failure> {
        let (path, Self { x, y, .. }) = (folder.join(format!("{}.svg", self.file)), self);
        let canvas = SVGBackend::new(&path, (680, 360)).into_drawing_area();
        canvas.fill(&WHITE)?;
        let points = || self.lines.iter().flat_map(|(_, points)| points);
        let legend_room = 0.1 + 0.12 * self.lines.len() as f64;
        let mut chart = ChartBuilder::on(&canvas)
            .margin(14)
            .x_label_area_size(46)
            .y_label_area_size(68)
            .build_cartesian_2d(
                x.span(points().map(|it| it.0), 0.04),
                y.span(points().map(|it| it.1), legend_room),
            )?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .label_style(FONT)
            .x_desc(x.title())
            .y_desc(y.title())
            .x_label_formatter(&|place| x.label(*place))
            .y_label_formatter(&|place| y.label(*place))
            .draw()?;
        for ((name, points), colour) in self.lines.iter().zip(COLOURS) {
            let placed = points.iter().map(|point| (x.place(point.0), y.place(point.1)));
            let line = LineSeries::new(placed, colour.filled().stroke_width(2));
            chart
                .draw_series(line.point_size(if points.len() <= 8 { 3 } else { 0 }))?
                .label(*name)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(2)));
        }
        let mut legend = chart.configure_series_labels();
        legend
            .position(SeriesLabelPosition::UpperLeft)
            .label_font(FONT)
            .background_style(WHITE.mix(0.8))
            .draw()?;
        Ok(canvas.present()?)
    }
}
