//! The report as one page. It has no script, and its policy forbids any, and every request.

use std::io::{Result, Write};

use html_escape::encode_text;

use super::pages::Sharing;
use super::tables::Table;
use super::{Report, pictures};

const STYLE: &str = include_str!("page.css");

pub fn write(report: &Report, out: &mut dyn Write) -> Result<()> {
    let title = encode_text(&report.title);
    writeln!(
        out,
        r#"<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>dextrace: {title}</title>
<style>{STYLE}</style>
<h1>{title}</h1>
<p>{}</p>"#,
        report.summary
    )?;
    writeln!(out, r#"<p class="answer">{}</p>"#, encode_text(&report.answer.join(" ")))?;
    for note in &report.notes {
        writeln!(out, r#"<p class="note">Note: {}</p>"#, encode_text(note))?;
    }
    report.children.iter().try_for_each(|table| section(table, out))?;
    section(&report.time, out)?;
    pictures::timeline(&report.timeline, out)?;
    section(&report.placement, out)?;
    writeln!(out, "<h2>Costliest pages, those fought over first</h2>")?;
    pictures::heat_map(&report.pages, report.timeline.scale, out)?;
    for (rank, page) in report.listed_pages() {
        let class = if matches!(page.sharing, Sharing::False | Sharing::True) { "fight" } else { "calm" };
        let (objects, sharing) = (encode_text(&page.objects), page.sharing.name());
        writeln!(out, r#"<h3>{rank}. {objects} <span class="{class}">{sharing}</span></h3><p>{}</p>"#, page.cost)?;
        rows(&page.sites, out)?;
        writeln!(out, r#"<p class="advice">{}</p>"#, encode_text(page.sharing.advice()))?;
    }
    [&report.code, &report.locks, &report.memory, &report.sizes]
        .into_iter()
        .try_for_each(|table| section(table, out))?;
    pictures::size_curves(&report.traffic, out)?;
    pictures::traffic_matrix(&report.traffic, &report.nodes, out)?;
    section(&report.types, out)?;
    writeln!(out, "</html>")
}

fn section(table: &Table, out: &mut dyn Write) -> Result<()> {
    writeln!(out, "<h2>{}</h2>", table.title)?;
    if table.rows.is_empty() {
        return writeln!(out, "<p>None.</p>");
    }
    writeln!(out, "<p>{}</p>", encode_text(&table.remark))?;
    rows(table, out)
}

fn rows(table: &Table, out: &mut dyn Write) -> Result<()> {
    writeln!(out, r#"<table class="{}">"#, if table.ends_in_text { "named" } else { "figures" })?;
    writeln!(out, "<tr><th>{}</tr>", table.header.join("<th>"))?;
    for row in &table.rows {
        let cells: Vec<_> = row.iter().map(encode_text).collect();
        writeln!(out, "<tr><td>{}</tr>", cells.join("<td>"))?;
    }
    writeln!(out, "</table>")
}
