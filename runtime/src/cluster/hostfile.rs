//! Host files of Open MPI, MPICH, PBS and Grid Engine. A slot is a CPU, and each host appears once in the result.

use std::io::Read;
use std::path::Path;

use super::host::{Host, parse_cpus};

const MOST_HOSTFILE_BYTES: u64 = 16 << 20;

/// One line that names a host.
struct Entry {
    line: usize,
    host: Host,
}

pub fn read(path: &Path) -> Result<Vec<Host>, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MOST_HOSTFILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read the host file {path:?}: {error}"))?;
    if bytes.len() as u64 > MOST_HOSTFILE_BYTES {
        return Err(format!("the host file {path:?} is larger than the limit of {} MiB", MOST_HOSTFILE_BYTES >> 20));
    }
    parse(&bytes).map_err(|cause| format!("host file {path:?}: {cause}"))
}

fn parse(bytes: &[u8]) -> Result<Vec<Host>, String> {
    let text = decode(bytes).replace("\r\n", "\n");
    let mut groups: Vec<Vec<Entry>> = Vec::new();
    for (line, content) in (1..).zip(text.split(['\n', '\r'])) {
        let in_queue = parse_queue_line(content);
        let adds_up = in_queue.is_some();
        let parsed = in_queue.map_or_else(|| parse_line(content), |host| host.map(Some));
        let Some(host) = parsed.map_err(|cause| format!("line {line}: {cause}"))? else { continue };
        match groups.iter_mut().find(|group| group[0].host.is_named(&host.name)) {
            Some(group) if adds_up => {
                group[0].host.cpus = Some(group[0].host.cpus.unwrap_or(0) + host.cpus.unwrap_or(0))
            }
            Some(group) => {
                check_repetition(&group[0], &host).map_err(|cause| format!("line {line}: {cause}"))?;
                group.push(Entry { line, host });
            }
            None => groups.push(vec![Entry { line, host }]),
        }
    }
    if groups.is_empty() {
        return Err("it names no host; write one on each line".into());
    }
    // Where lines stand for CPUs, as PBS writes them, a single line is a single CPU.
    let lines_are_cpus = groups.iter().any(|group| group.len() > 1);
    let merge = |group: &Vec<Entry>| Host {
        cpus: group[0].host.cpus.or(lines_are_cpus.then_some(group.len())),
        ..group[0].host.clone()
    };
    Ok(groups.iter().map(merge).collect())
}

fn check_repetition(first: &Entry, again: &Host) -> Result<(), String> {
    let (name, line) = (&again.name, first.line);
    if first.host.user != again.user {
        Err(format!("{name} has another user on line {line}; keep one"))
    } else if first.host.cpus.is_some() || again.cpus.is_some() {
        Err(format!("{name} is also on line {line}, so its count may be a total or an addition; list it once"))
    } else {
        Ok(())
    }
}

/// Grid Engine's `HOST SLOTS QUEUE@HOST PROCESSORS`. A host has a line for each queue in which the job has slots.
fn parse_queue_line(line: &str) -> Option<Result<Host, String>> {
    let [name, slots, queue, ..] = Vec::from_iter(line.split('#').next()?.split_whitespace())[..] else { return None };
    let is_such = queue.contains('@') && slots.bytes().all(|byte| byte.is_ascii_digit());
    is_such.then(|| Ok(Host { cpus: Some(parse_cpus(slots)?), ..Host::parse(name.trim_start_matches('\u{feff}'))? }))
}

fn parse_line(line: &str) -> Result<Option<Host>, String> {
    // Files that were joined have byte-order marks in the middle.
    let content = line.split('#').next().unwrap_or_default().replace('\u{feff}', "").replace('=', " = ");
    let words: Vec<_> = content.split_whitespace().collect();
    let Some((first, settings)) = words.split_first() else { return Ok(None) };
    let mut host = Host::parse(first)?;
    let mut most = None;
    for setting in settings.chunks(3) {
        match *setting {
            ["slots" | "cpu" | "count", "=", count] if host.cpus.is_none() => host.cpus = Some(parse_cpus(count)?),
            ["slots" | "cpu" | "count", "=", _] => return Err(format!("{} has two counts; keep one", host.name)),
            ["max_slots" | "max-slots", "=", count] => most = Some(parse_cpus(count)?),
            _ => return Err(format!("{:?} is not understood; write one HOST, HOST:N or HOST slots=N", setting[0])),
        }
    }
    host.cpus = host.cpus.or(most);
    Ok(Some(host))
}

/// UTF-16 shows by its mark, or by the zero bytes of its ASCII. Other text is read as UTF-8: names are ASCII, so the
/// encoding of comments does not matter.
fn decode(bytes: &[u8]) -> String {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    let units = bytes.chunks(2).map(|pair| pair.try_into().map_or(char::REPLACEMENT_CHARACTER as u16, unit));
    String::from_utf16_lossy(&units.collect::<Vec<_>>())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn summary(file: impl AsRef<[u8]>) -> String {
        let describe = |host: &Host| format!("{}:{}", host.destination(), host.cpus.unwrap_or(0));
        parse(file.as_ref()).unwrap().iter().map(describe).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn reads_each_dialect() {
        assert_eq!(summary("a\nb"), "a:0 b:0");
        assert_eq!(summary("a slots=2 max_slots=8\nb\tslots = 4\nc max-slots=3\nd\n"), "a:2 b:4 c:3 d:0");
        assert_eq!(summary("# rack 1\n\n  a:2  # fast\nada@b:4\n[fd00::2]:1\n"), "a:2 ada@b:4 fd00::2:1");
        assert_eq!(summary("a\nb\nA\na\nc\nc\n"), "a:3 b:1 c:2");
        assert_eq!(summary("a 2 all.q@a UNDEFINED\nb 4 all.q@b 0,0:0,1\na 1 long.q@a <NULL>\n"), "a:3 b:4");
    }

    #[test]
    fn reads_each_encoding() {
        let text = "# Zürich\r\na:2\r\nb slots=4\r\n";
        let marked = format!("\u{feff}{text}");
        for text in [text, &marked, &text.replace('\n', "")] {
            assert_eq!(summary(text), "a:2 b:4");
            for bytes in [u16::to_le_bytes, u16::to_be_bytes] {
                assert_eq!(summary(text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()), "a:2 b:4");
            }
        }
        assert_eq!(summary(b"# Z\xfcrich\na\n"), "a:0");
    }

    #[test]
    fn names_the_line_that_is_ambiguous() {
        for second in ["b c", "b 4", "b,c", "b:2 slots=2", "a:2", "ada@a", "b slots=", "b slots=0", "fd00::2:4", "-v"] {
            let error = parse(format!("a\r\n\r\n{second}\r\n").as_bytes()).unwrap_err();
            assert!(error.starts_with("line 3: "), "{second}: {error}");
        }
        assert!(parse(b"# nothing\n").is_err());
    }
}
