//! Columns of text for a terminal.

/// `titles` has commas between them. A row may have fewer cells.
pub fn table(titles: &str, rows: &[Vec<String>]) -> String {
    let titles: Vec<_> = titles.split(',').map(String::from).collect();
    let lines = || [&titles].into_iter().chain(rows);
    let width = |column: usize| lines().filter_map(|line| line.get(column)).map(String::len).max().unwrap_or(0);
    let format = |line: &Vec<String>| {
        let cells: Vec<_> = line.iter().enumerate().map(|(column, cell)| format!("{cell:0$}", width(column))).collect();
        cells.join("  ").trim_end().to_owned() + "\n"
    };
    lines().map(format).collect()
}
