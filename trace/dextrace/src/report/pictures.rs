//! The pictures of the HTML report, as inline SVG.

use std::io::{Result, Write};

use html_escape::encode_text;

use super::tables::PageEntry;
use super::time::ACTIVITIES;
use super::timeline::{COLUMNS, MOST_ROWS, Scale, Timeline};
use super::traffic::{SIZE_CLASSES, Traffic, Volume};
use super::units::{bytes, counted, duration};

const WIDTH: usize = 1000;
const COLUMN_WIDTH: usize = 5;
/// Room for the labels of rows.
const LEFT: usize = WIDTH - COLUMNS * COLUMN_WIDTH;
const LONGEST_LABEL: usize = 28;
const AXIS_HEIGHT: usize = 18;
/// For each activity; chosen to stay apart for the colour-blind.
const COLOURS: [&str; ACTIVITIES.len()] = ["#009e73", "#d55e00", "#0072b2", "#e69f00", "#cc79a7", "#c5cad2"];
const BLANK: &str = "#f3f5f7";

fn open(name: &str, height: usize, out: &mut dyn Write) -> Result<()> {
    writeln!(out, r#"<svg role="img" aria-label="{name}" viewBox="0 0 {WIDTH} {height}">"#)
}

fn label(x: usize, y: usize, anchor: &str, text: &str, out: &mut dyn Write) -> Result<()> {
    writeln!(out, r#"<text x="{x}" y="{y}" text-anchor="{anchor}">{}</text>"#, encode_text(text))
}

fn legend<'a>(keys: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    keys.into_iter().map(|(name, colour)| format!(r#"<i class="key" style="background:{colour}"></i>{name}"#)).collect()
}

fn row_background(name: &str, top: usize, height: usize, out: &mut dyn Write) -> Result<()> {
    let short: String = name.chars().take(LONGEST_LABEL).collect();
    label(LEFT - 6, top + height / 2 + 4, "end", &if short == name { short } else { short + "…" }, out)?;
    writeln!(out, r#"<rect x="{LEFT}" y="{top}" width="{}" height="{height}" fill="{BLANK}"/>"#, WIDTH - LEFT)
}

fn close_with_time_axis(scale: Scale, top: usize, out: &mut dyn Write) -> Result<()> {
    for (quarter, anchor) in ["start", "middle", "middle", "middle", "end"].into_iter().enumerate() {
        let column = quarter * COLUMNS / 4;
        let time = duration(scale.column_ns.saturating_mul(column as u64));
        label(LEFT + column * COLUMN_WIDTH, top + 12, anchor, &time, out)?;
    }
    writeln!(out, "</svg>")
}

pub fn timeline(timeline: &Timeline, out: &mut dyn Write) -> Result<()> {
    const ROW: usize = 20;
    let limit = if timeline.has_all_threads { String::new() } else { format!(" (the first {MOST_ROWS})") };
    writeln!(out, "<p><br>Threads by node{limit}:{}</p>", legend(ACTIVITIES.into_iter().zip(COLOURS)))?;
    open("Timeline", timeline.rows.len() * (ROW + 3) + AXIS_HEIGHT, out)?;
    for (index, ((node, tid), row)) in timeline.rows.iter().enumerate() {
        let top = index * (ROW + 3);
        row_background(&format!("node {node}, thread {tid}"), top, ROW, out)?;
        // Each activity is drawn up to the sum of it and those before, and the earlier ones are drawn over it.
        for (activity, colour) in COLOURS.iter().enumerate().rev() {
            write!(out, r#"<path fill="{colour}" d="M{LEFT} {}"#, top + ROW)?;
            for split in row {
                let stacked: f64 = split.parts()[..=activity].iter().map(|part| *part as f64).sum();
                let height = (stacked / timeline.scale.column_ns as f64).min(1.0) * ROW as f64;
                write!(out, "V{:.1}h{COLUMN_WIDTH}", (top + ROW) as f64 - height)?;
            }
            writeln!(out, r#"V{}z"/>"#, top + ROW)?;
        }
    }
    close_with_time_axis(timeline.scale, timeline.rows.len() * (ROW + 3), out)
}

pub fn heat_map(pages: &[PageEntry], scale: Scale, out: &mut dyn Write) -> Result<()> {
    const ROW: usize = 12;
    let Some(hottest) = pages.iter().flat_map(|page| &page.heat).max() else { return writeln!(out, "<p>None.</p>") };
    writeln!(out, "<p>When threads waited for each page; darker is longer.</p>")?;
    open("Page heat map", pages.len() * (ROW + 1) + AXIS_HEIGHT, out)?;
    for (index, page) in pages.iter().enumerate() {
        let top = index * (ROW + 1);
        writeln!(out, "<g><title>{}; {}</title>", encode_text(&page.objects), page.cost)?;
        row_background(&format!("{}. {}", index + 1, page.objects), top, ROW, out)?;
        for (column, heat) in page.heat.iter().enumerate().filter(|(_, heat)| **heat > 0) {
            let (x, paint) = (LEFT + column * COLUMN_WIDTH, shade(COLOURS[1], *heat, *hottest));
            write!(out, r#"<rect x="{x}" y="{top}" width="{COLUMN_WIDTH}" height="{ROW}" {paint}/>"#)?;
        }
        writeln!(out, "</g>")?;
    }
    close_with_time_axis(scale, pages.len() * (ROW + 1), out)
}

/// By the square root, so that small values stay visible.
fn shade(colour: &str, value: u64, most: u64) -> String {
    format!(r#"fill="{colour}" fill-opacity="{:.2}""#, 0.08 + 0.92 * (value as f64 / most.max(1) as f64).sqrt())
}

/// The cumulative shares of messages and of bytes, by size.
pub fn size_curves(traffic: &Traffic, out: &mut dyn Write) -> Result<()> {
    const TOP: usize = 8;
    const HEIGHT: usize = 120;
    const STEP: usize = 80;
    const X: usize = 44;
    let all = traffic.within(..);
    if all.count == 0 {
        return Ok(());
    }
    type Measure = fn(Volume) -> u64;
    let curves: [(_, _, Measure); 2] =
        [("messages", COLOURS[2], |volume| volume.count), ("bytes", COLOURS[1], |volume| volume.bytes)];
    writeln!(out, "<p><br>Share below each size:{}</p>", legend(curves.map(|(name, colour, _)| (name, colour))))?;
    open("Message sizes", TOP + HEIGHT + AXIS_HEIGHT + 4, out)?;
    for share in [0, 50, 100] {
        let y = TOP + HEIGHT - share * HEIGHT / 100;
        label(X - 6, y + 4, "end", &format!("{share}%"), out)?;
        writeln!(out, r#"<path d="M{X} {y}h{}" stroke="{}"/>"#, SIZE_CLASSES.len() * STEP, COLOURS[5])?;
    }
    let limits = || SIZE_CLASSES.into_iter().chain([u32::MAX]).zip((X..).step_by(STEP));
    for (limit, x) in limits() {
        let size = if limit == u32::MAX { "any".into() } else { bytes(limit.into()) };
        label(x, TOP + HEIGHT + 16, "middle", &size, out)?;
    }
    for (_, colour, measure) in curves {
        write!(out, r#"<polyline fill="none" stroke="{colour}" stroke-width="2" points=""#)?;
        for (limit, x) in limits() {
            let share = measure(traffic.within(..limit)) as f64 / measure(all).max(1) as f64;
            write!(out, "{x},{:.1} ", (TOP + HEIGHT) as f64 - share * HEIGHT as f64)?;
        }
        writeln!(out, r#""/>"#)?;
    }
    writeln!(out, "</svg>")
}

pub fn traffic_matrix(traffic: &Traffic, nodes: &[u8], out: &mut dyn Write) -> Result<()> {
    const MARGIN: usize = 60;
    const WIDEST_CELL: usize = 90;
    let Some(most) = traffic.by_pair.values().map(|pair| pair.bytes).max() else { return Ok(()) };
    let width = ((WIDTH - MARGIN) / nodes.len()).min(WIDEST_CELL);
    let (height, is_roomy) = (width.min(28), width == WIDEST_CELL);
    writeln!(out, "<h2>Traffic between nodes</h2><p>Bytes sent by the node of each row to that of each column.</p>")?;
    open("Traffic matrix", AXIS_HEIGHT + nodes.len() * height, out)?;
    for (row, from) in nodes.iter().enumerate() {
        let y = AXIS_HEIGHT + row * height;
        label(MARGIN - 6, y + height / 2 + 4, "end", &format!("from {from}"), out)?;
        label(
            MARGIN + row * width + width / 2,
            12,
            "middle",
            &format!("{}{from}", if is_roomy { "to " } else { "" }),
            out,
        )?;
        for (column, to) in nodes.iter().enumerate() {
            let Some(pair) = traffic.by_pair.get(&(*from, *to)) else { continue };
            let (x, paint, sent) = (MARGIN + column * width, shade("#56b4e9", pair.bytes, most), bytes(pair.bytes));
            write!(out, r#"<rect x="{x}" y="{y}" width="{}" height="{}" {paint}>"#, width - 1, height - 1)?;
            writeln!(out, "<title>{from} to {to}: {sent} in {}</title></rect>", counted(pair.count, "message"))?;
            if is_roomy {
                label(x + width / 2, y + height / 2 + 4, "middle", &sent, out)?;
            }
        }
    }
    writeln!(out, "</svg>")
}
