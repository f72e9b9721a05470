//! `COMMAND --generate man|bash|zsh|fish`, which prints the command's man page or its completions.

#![forbid(unsafe_code)]

use std::io::{self, Write};

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

/// Ends the process if that is what its arguments ask for.
pub fn generate_if_asked<Options: CommandFactory>() {
    let arguments: Vec<_> = std::env::args_os().skip(1).take(3).collect();
    let [flag, kind] = &arguments[..] else { return };
    if flag != "--generate" {
        return;
    }
    let mut command = Options::command();
    let (name, mut text) = (command.get_name().to_owned(), Vec::new());
    let made = match kind.to_str().map(|kind| (kind, kind.parse::<Shell>())) {
        Some(("man", _)) => write_man_page(command, &mut text),
        Some((_, Ok(shell))) => {
            clap_complete::generate(shell, &mut command, &name, &mut text);
            Ok(())
        }
        _ => Err(io::Error::other("give man, bash, zsh or fish")),
    };
    let printed = made.and_then(|()| io::stdout().write_all(&text)).and_then(|()| io::stdout().flush());
    if let Err(error) = &printed {
        eprintln!("{name}: cannot --generate {kind:?}: {error}");
    }
    std::process::exit(if printed.is_ok() { 0 } else { 125 })
}

/// One page, with a section for each subcommand.
fn write_man_page(command: Command, page: &mut Vec<u8>) -> io::Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let man = Man::new(command.clone());
    man.render_title(page)?;
    man.render_name_section(page)?;
    man.render_synopsis_section(page)?;
    man.render_description_section(page)?;
    man.render_options_section(page)?;
    for subcommand in command.get_subcommands() {
        let (man, mut part) = (Man::new(subcommand.clone()), Vec::new());
        man.render_description_section(&mut part)?;
        man.render_synopsis_section(&mut part)?;
        man.render_options_section(&mut part)?;
        writeln!(page, ".SH \"{}\"", subcommand.get_name().to_uppercase())?;
        page.extend(String::from_utf8_lossy(&part).replace(".SH ", ".SS ").bytes());
    }
    if let Some(notes) = command.get_after_help() {
        writeln!(page, ".SH NOTES\n.nf\n{}\n.fi", notes.to_string().replace('\\', r"\e").replace('-', r"\-"))?;
    }
    Ok(())
}
