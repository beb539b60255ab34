//! `image report`: one HTML page that needs no network and runs no script.
//!
//! Every string that a user or the store supplied passes through [`escape`].

mod svg;

use super::Settings;
use super::reads::Boot;

use super::similarity::Footprint;
use crate::format::plan::{BLOCK_BYTES, Group, Plan, Tuning, Weights};
use crate::format::record::ImageRecord;
use crate::format::trace::{Op, Recording};
use crate::util::size::Size;
use svg::{Axis, Chart, escape};

const STYLE: &str = include_str!("style.css");
const MIB: f64 = (1 << 20) as f64;
/// How many of the latest boots get a plot, beside the first.
const PLOTTED: usize = 5;

/// `boots` are oldest first.
pub fn render(image: &ImageRecord, plan: Option<&Plan>, boots: &[Recording]) -> String {
    let name = escape(image.name.as_str());
    let groups = plan.map_or(&[][..], |plan| &plan.groups);
    let sections = [
        summary(image, plan, boots.len()),
        section("Reads over time", reads(boots), NO_BOOTS),
        section("Stall by boot", stalls(boots, groups), NO_BOOTS),
        section("Groups", group_table(groups), NO_PLAN),
        section(
            "Expected stall by bandwidth",
            plan.and_then(expectations),
            NO_PLAN,
        ),
    ];
    format!(
        "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\
         <meta http-equiv=\"Content-Security-Policy\" \
         content=\"default-src 'none'; style-src 'unsafe-inline'\">\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\
         <title>{name}: boot report</title>\n<style>{STYLE}</style></head>\n\
         <body><h1>{name}</h1>\n{}\n</body></html>",
        sections.join("\n")
    )
}

const WAITED: &str = "Seconds waited for the store";
const NO_BOOTS: &str = "No boot has been recorded. Attach a volume of this image and boot it.";
const NO_PLAN: &str =
    "The image has no plan yet. It gets one after two boots, or from image train.";

fn section(title: &str, body: Option<String>, instead: &str) -> String {
    let body = body.unwrap_or_else(|| paragraph(instead));
    format!("<h2>{title}</h2>{body}")
}

fn paragraph(text: &str) -> String {
    format!("<p>{}</p>", escape(text))
}

fn table<const N: usize>(headings: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let row = |tag: &str, cells: [&str; N]| {
        let cells = cells.map(|cell| format!("<{tag}>{}</{tag}>", escape(cell)));
        format!("<tr>{}</tr>", cells.concat())
    };
    let body: String = rows
        .map(|cells| row("td", cells.each_ref().map(String::as_str)))
        .collect();
    format!("<table>{}{body}</table>", row("th", headings))
}

fn legend(keys: impl IntoIterator<Item = (String, String)>) -> String {
    let key = |(class, label): (String, String)| {
        let label = escape(&label);
        format!(r#"<span class="key"><b class="{class}">●</b>{label}</span>"#)
    };
    format!("<p>{}</p>", keys.into_iter().map(key).collect::<String>())
}

fn group_key(group: usize) -> (String, String) {
    (format!("group{group}"), format!("group {}", group + 1))
}

fn summary(image: &ImageRecord, plan: Option<&Plan>, boots: usize) -> String {
    let labels = &image.labels;
    let mut facts = vec![
        format!("{} disk", Size(image.size)),
        format!("{boots} recorded boots"),
    ];
    facts.extend(labels.family.iter().map(|name| format!("family {name}")));
    facts.extend(labels.owner.iter().map(|owner| format!("owner {owner}")));
    facts.extend(labels.tags.iter().map(|(key, tag)| format!("{key}={tag}")));
    let plan = plan.map(|plan| {
        paragraph(&format!(
            "Plan: {}, {}. Its pack holds {} frames in {}.",
            plan.basis,
            plan.created.strftime("%Y-%m-%d %H:%M UTC"),
            plan.pack.entries.len(),
            Size(plan.pack.frame_bytes()),
        ))
    });
    paragraph(&facts.join(" · ")) + &plan.unwrap_or_default()
}

fn reads(boots: &[Recording]) -> Option<String> {
    let latest = boots.len().checked_sub(1)?;
    let shown = (0..=latest)
        .rev()
        .filter(|&index| index == 0 || latest - index < PLOTTED);
    let plots = shown.map(|index| {
        let boot = &boots[index];
        let open = if index == latest { " open" } else { "" };
        let how = match &boot.about.preload {
            Some(preload) => format!("preloading: {preload}"),
            None => "imported, so its misses are unknown".into(),
        };
        let title = escape(&format!("Boot {}: {}, {how}", index + 1, boot.about.source));
        let plot = scatter(boot);
        format!("<details{open}><summary>{title}</summary>{plot}</details>")
    });
    let miss = "miss: the guest waited for the store";
    let keys = [("hit".into(), "hit".into()), ("miss".into(), miss.into())];
    Some(legend(keys) + &plots.collect::<String>())
}

fn scatter(boot: &Recording) -> String {
    let points = |missed: bool| {
        let events = boot.trace.events.iter().zip(&boot.missed);
        let chosen = events.filter(move |(event, was)| event.op == Op::Read && **was == missed);
        chosen.map(|(event, _)| (event.time_us as f64 / 1e6, event.offset as f64 / MIB))
    };
    let all = points(false).chain(points(true));
    let (end, top) = all.fold((0.0, 0.0), |(end, top), (x, y)| (x.max(end), y.max(top)));
    let x = Axis::up_to("Seconds since the first read", end);
    let mut chart = Chart::new(x, Axis::up_to("Place on the disk, MiB", top), 400.0);
    chart.dots("hit", points(false));
    chart.dots("miss", points(true));
    chart.finish("Each read's place on the disk against its time")
}

/// The group that each boot is most like, if it is like any. Noise is left out, as in training.
fn memberships(boots: &[Recording], groups: &[Group]) -> Vec<Option<usize>> {
    let centroids: Vec<_> = groups.iter().map(|g| Footprint::new(&g.centroid)).collect();
    let known: hashbrown::HashSet<_> = groups.iter().flat_map(|group| &group.centroid).collect();
    let membership = |recording: &Recording| {
        let mut order = Boot::of(&recording.trace).order;
        order.retain(|block| known.contains(block));
        Footprint::new(&order).most_alike(centroids.iter())
    };
    boots.iter().map(membership).collect()
}

fn stalls(boots: &[Recording], groups: &[Group]) -> Option<String> {
    let seconds = |boot: &Recording| boot.stall_us() as f64 / 1e6;
    let longest = boots.iter().map(seconds).reduce(f64::max)?;
    let numbers = (1..=boots.len()).step_by(boots.len().div_ceil(25));
    let x = Axis {
        title: "Boot",
        low: 0.5,
        high: boots.len() as f64 + 0.5,
        ticks: numbers
            .map(|number| (number as f64, number.to_string()))
            .collect(),
    };
    let mut chart = Chart::new(x, Axis::up_to(WAITED, longest), 260.0);
    let loner = || ("lazy".to_owned(), "no group".to_owned());
    let mut rows = Vec::new();
    for ((number, boot), group) in (1u32..).zip(boots).zip(memberships(boots, groups)) {
        let (class, group) = group.map_or_else(loner, group_key);
        let reads = boot.trace.reads().count();
        let hits = reads.saturating_sub(boot.misses());
        let mut measured = ["imported", "-", "-"].map(String::from);
        if let Some(preload) = &boot.about.preload {
            let stall = format!("{:.2} s", seconds(boot));
            let tooltip = format!("{}: {stall}", boot.about.source);
            chart.bar(&class, number.into(), seconds(boot), &tooltip);
            let hit_rate = 100.0 * hits as f64 / reads.max(1) as f64;
            measured = [preload.clone(), format!("{hit_rate:.1}%"), stall];
        }
        let [preload, hit_rate, stall] = measured;
        let started = boot.about.started.strftime("%Y-%m-%d %H:%M").to_string();
        let source = boot.about.source.clone();
        rows.push([
            number.to_string(),
            started,
            source,
            group,
            preload,
            reads.to_string(),
            hit_rate,
            stall,
        ]);
    }
    let headings = [
        "Boot",
        "UTC",
        "Source",
        "Group",
        "Preloading",
        "Reads",
        "Hits",
        "Stall",
    ];
    Some(format!(
        "{}{}<details{}><summary>All boots</summary>{}</details>",
        legend((0..groups.len()).map(group_key).chain([loner()])),
        chart.finish("The time that each boot waited for the store"),
        if boots.len() <= 12 { " open" } else { "" },
        table(headings, rows.into_iter()),
    ))
}

fn group_table(groups: &[Group]) -> Option<String> {
    let first = Footprint::new(&groups.first()?.centroid);
    let rows = groups.iter().enumerate().map(|(index, group)| {
        let frames = group.blocks().len();
        let overlap = 100.0 * Footprint::new(&group.centroid).jaccard(&first);
        [
            group_key(index).1,
            group.boots.to_string(),
            frames.to_string(),
            Size(frames as u64 * BLOCK_BYTES).to_string(),
            format!("{overlap:.0}%"),
        ]
    });
    let note = "A boot starts on group 1, and switches when its reads follow another.";
    let headings = ["Group", "Boots", "Frames", "Data", "Overlap with group 1"];
    Some(paragraph(note) + &table(headings, rows))
}

fn expectations(plan: &Plan) -> Option<String> {
    let (groups, usual) = (&plan.groups, Settings::default().latency * 1e3);
    let latency_ms = plan.latency_us.map_or(usual, |micros| micros as f64 / 1e3);
    let likeliest = groups.first()?;
    let place = |rate: u64| (rate.max(1) as f64).log10();
    let tick = |rate: u64| (place(rate), (rate / 1_000_000).to_string());
    let rates = likeliest.tunings().map(|tuning| tuning.bytes_per_second);
    let ticks: Vec<_> = rates.map(tick).collect();
    let (low, high) = (ticks.first()?.0 - 0.1, ticks.last()?.0 + 0.1);
    let seconds = |us: u64| us as f64 / 1e6;
    let tunings = groups.iter().flat_map(Group::tunings);
    let longest = tunings.map(|t| t.stall_us.max(t.lazy_stall_us)).max()?;
    let x = Axis {
        title: "Bandwidth, MB/s",
        low,
        high,
        ticks,
    };
    let mut chart = Chart::new(x, Axis::up_to(WAITED, seconds(longest)), 280.0);
    let mut line = |class: &str, group: &Group, stall: fn(Tuning) -> u64| {
        let point = |t: Tuning| (place(t.bytes_per_second), seconds(stall(t)));
        chart.line(class, &group.tunings().map(point).collect::<Vec<_>>());
    };
    line("lazy", likeliest, |tuning| tuning.lazy_stall_us);
    let mut rows = Vec::new();
    for (index, group) in groups.iter().enumerate() {
        let (class, label) = group_key(index);
        line(&class, group, |tuning| tuning.stall_us);
        for tuning in group.tunings() {
            let Weights { count, mean_time } = tuning.weights;
            let first_time = tuning.weights.first_time();
            rows.push([
                label.clone(),
                tick(tuning.bytes_per_second).1,
                format!("{:.2} s", seconds(tuning.stall_us)),
                format!("{:.2} s", seconds(tuning.lazy_stall_us)),
                format!("{count:.2}, {mean_time:.2}, {first_time:.2}"),
            ]);
        }
    }
    let lazy_key = (
        "lazy".into(),
        "group 1, fetching only what is asked for".into(),
    );
    let headings = [
        "Group",
        "MB/s",
        "Preloaded",
        "On demand",
        "Weights: count, mean time, first time",
    ];
    Some(
        paragraph(&format!(
            "Simulated on the training boots, with a cold cache and {latency_ms:.0} ms of latency."
        )) + &legend((0..groups.len()).map(group_key).chain([lazy_key]))
            + &chart.finish("Simulated stall against bandwidth")
            + &table(headings, rows.into_iter()),
    )
}
