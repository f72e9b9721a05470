//! The report for a terminal.

use std::io::{Result, Write};

use super::Report;
use super::tables::Table;

const WIDTH: usize = 100;

pub fn write(report: &Report, out: &mut dyn Write) -> Result<()> {
    writeln!(out, "{}: {}", report.title, report.summary)?;
    writeln!(out)?;
    wrapped(&report.answer.join(" "), "", out)?;
    report.notes.iter().try_for_each(|note| writeln!(out, "Note: {note}"))?;
    report.children.iter().try_for_each(|table| section(table, out))?;
    section(&report.time, out)?;
    section(&report.placement, out)?;
    writeln!(out, "\nCostliest pages, those fought over first")?;
    let mut advised = Vec::new();
    for (rank, page) in report.listed_pages() {
        writeln!(out, "\n{rank:2}. {}: {}\n    {}", page.objects, page.sharing.name(), page.cost)?;
        rows(&page.sites, "    ", out)?;
        if !advised.contains(&page.sharing) {
            advised.push(page.sharing);
            wrapped(page.sharing.advice(), "    ", out)?;
        }
    }
    if report.pages.is_empty() {
        writeln!(out, "  none")?;
    }
    let tables = [&report.code, &report.locks, &report.memory, &report.sizes, &report.types];
    tables.into_iter().try_for_each(|table| section(table, out))
}

fn section(table: &Table, out: &mut dyn Write) -> Result<()> {
    writeln!(out, "\n{}", table.title)?;
    if table.rows.is_empty() {
        return writeln!(out, "  none");
    }
    wrapped(&table.remark, "  ", out)?;
    rows(table, "  ", out)
}

fn rows(table: &Table, indent: &str, out: &mut dyn Write) -> Result<()> {
    let header: Vec<_> = table.header.iter().map(ToString::to_string).collect();
    let lines = || std::iter::once(&header).chain(&table.rows);
    let width_of = |column: usize| match table.ends_in_text && column + 1 == header.len() {
        true => 0,
        false => lines().map(|line| line[column].len()).max().unwrap_or(0),
    };
    let widths: Vec<_> = (0..header.len()).map(width_of).collect();
    for line in lines() {
        let cells: Vec<_> = line.iter().zip(&widths).map(|(cell, width)| format!("{cell:>width$}")).collect();
        writeln!(out, "{indent}{}", cells.join("  "))?;
    }
    Ok(())
}

fn wrapped(mut text: &str, indent: &str, out: &mut dyn Write) -> Result<()> {
    while !text.is_empty() {
        let fitting = text.get(..=WIDTH - indent.len()).and_then(|line| line.rfind(' ')).unwrap_or(text.len());
        writeln!(out, "{indent}{}", &text[..fitting])?;
        text = text[fitting..].trim_start();
    }
    Ok(())
}
