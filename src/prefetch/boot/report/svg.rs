//! Charts as inline SVG, with no script. All text goes through [`escape`].

use std::fmt::Write;

const WIDTH: f64 = 960.0;
const LEFT: f64 = 64.0;
const RIGHT: f64 = 24.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = 46.0;

/// Makes text safe as the content of an element or of a quoted attribute.
pub fn escape(text: &str) -> String {
    let escaped = text.chars().map(|c| match c {
        '&' | '<' | '>' | '"' | '\'' => format!("&#{};", u32::from(c)),
        _ if c.is_control() => c.escape_default().to_string(),
        _ => c.to_string(),
    });
    escaped.collect()
}

pub struct Axis {
    pub title: &'static str,
    pub low: f64,
    pub high: f64,
    pub ticks: Vec<(f64, String)>,
}

impl Axis {
    /// From zero to a round number that is at least `high`.
    pub fn up_to(title: &'static str, high: f64) -> Self {
        let rough = high.max(0.005) / 6.0;
        let unit = 10f64.powf(rough.log10().floor());
        let factor = [1.0, 2.0, 5.0].into_iter().find(|m| m * unit >= rough);
        let step = factor.unwrap_or(10.0) * unit;
        let decimals = (-step.log10().floor()).max(0.0) as usize;
        let steps = (high / step).ceil().max(1.0);
        let tick = |index| f64::from(index) * step;
        let ticks = (0..=steps as u32)
            .map(tick)
            .map(|at| (at, format!("{at:.decimals$}")));
        Self {
            title,
            low: 0.0,
            high: steps * step,
            ticks: ticks.collect(),
        }
    }

    fn share(&self, value: f64) -> f64 {
        (value - self.low) / (self.high - self.low)
    }
}

pub struct Chart {
    x: Axis,
    y: Axis,
    height: f64,
    marks: String,
}

// Writing to a string cannot fail, so those results are dropped throughout.
impl Chart {
    pub fn new(x: Axis, y: Axis, height: f64) -> Self {
        Self {
            x,
            y,
            height,
            marks: String::new(),
        }
    }

    fn place(&self, (x, y): (f64, f64)) -> (f64, f64) {
        (
            LEFT + self.x.share(x) * (WIDTH - LEFT - RIGHT),
            TOP + (1.0 - self.y.share(y)) * (self.height - TOP - BOTTOM),
        )
    }

    /// Each pixel is drawn once, so the page stays small however long the trace.
    pub fn dots(&mut self, class: &str, points: impl Iterator<Item = (f64, f64)>) {
        let pixel = |point| self.place(point);
        let mut pixels: Vec<_> = points
            .map(pixel)
            .map(|(x, y)| (x as u32, y as u32))
            .collect();
        pixels.sort_unstable();
        pixels.dedup();
        let path: String = pixels.iter().map(|(x, y)| format!("M{x} {y}h0")).collect();
        let _ = write!(self.marks, r#"<path class="dots {class}" d="{path}"/>"#);
    }

    pub fn line(&mut self, class: &str, points: &[(f64, f64)]) {
        let placed = points.iter().map(|&point| self.place(point));
        let path: String = placed.map(|(x, y)| format!("{x:.1},{y:.1} ")).collect();
        let _ = write!(
            self.marks,
            r#"<polyline class="line {class}" points="{path}"/>"#
        );
        self.dots(&format!("large {class}"), points.iter().copied());
    }

    /// A bar around `x`, with a tooltip. Even one of no height can be seen.
    pub fn bar(&mut self, class: &str, x: f64, y: f64, tooltip: &str) {
        let ((middle, top), (edge, base)) = (self.place((x, y)), self.place((x + 0.4, 0.0)));
        let (half, height) = ((edge - middle).min(30.0), (base - top).max(2.0));
        let _ = write!(
            self.marks,
            r#"<rect class="bar {class}" x="{:.1}" y="{:.1}" width="{:.1}" height="{height:.1}"><title>{}</title></rect>"#,
            middle - half,
            base - height,
            2.0 * half,
            escape(tooltip),
        );
    }

    pub fn finish(self, description: &str) -> String {
        let (height, base, right) = (self.height, self.height - BOTTOM, WIDTH - RIGHT);
        let mut svg = format!(
            r#"<svg viewBox="0 0 {WIDTH} {height}" role="img" aria-label="{}">"#,
            escape(description)
        );
        for (value, label) in &self.y.ticks {
            let (y, x) = (self.place((0.0, *value)).1, LEFT - 8.0);
            let _ = write!(
                svg,
                r#"<path class="grid" d="M{LEFT} {y:.1}H{right}"/><text x="{x}" y="{y:.1}" dy="4" text-anchor="end">{}</text>"#,
                escape(label)
            );
        }
        let mut centred = |place: String, text: &str| {
            let text = escape(text);
            let _ = write!(svg, r#"<text {place} text-anchor="middle">{text}</text>"#);
        };
        let at = |x: f64, y: f64| format!(r#"x="{x:.1}" y="{y}""#);
        for (value, label) in &self.x.ticks {
            centred(at(self.place((*value, 0.0)).0, base + 18.0), label);
        }
        centred(at((LEFT + right) / 2.0, height - 6.0), self.x.title);
        let upright = format!(r#"transform="translate(14 {})rotate(-90)""#, base / 2.0);
        centred(upright, self.y.title);
        svg + &self.marks + "</svg>"
    }
}
