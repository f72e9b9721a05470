//! Options as mpirun's users spell them, with one dash before a whole word.
//!
//! Left to itself, the parser would read `-hostfile` as `-h`, and would obey `--help` before it had met a mistake.

use std::ffi::OsString;

use clap::{Arg, Command};

/// `arguments` with two dashes before each long option. The program's own are left alone. If an option is unknown,
/// nothing else is kept, so that the parser can only refuse it.
pub(super) fn respell(mut command: Command, arguments: &[OsString]) -> Vec<OsString> {
    command.build();
    let mut respelled = arguments.to_vec();
    let mut index = 1;
    while let Some(word) = arguments.get(index).map(|word| word.to_string_lossy()) {
        let Some(text) = word.strip_prefix('-').filter(|text| !["", "-"].contains(text)) else { break };
        let (has_two_dashes, long) = (text.starts_with('-'), text.strip_prefix('-').unwrap_or(text));
        let name = long.split('=').next().unwrap_or(long);
        let (option, has_value) = match (by_name(&command, name), by_letter(&command, text)) {
            (Some(option), _) => {
                if !has_two_dashes {
                    respelled[index] = [OsString::from("-"), arguments[index].clone()].into_iter().collect();
                }
                (option, name != long)
            }
            (None, Some(option)) => (option, text.len() > 1),
            (None, None) if text.len() > 1 => return vec![arguments[0].clone(), format!("--{long}").into()],
            (None, None) => return vec![arguments[0].clone(), arguments[index].clone()],
        };
        index += if option.get_action().takes_values() && !has_value { 2 } else { 1 };
    }
    respelled
}

fn by_name<'a>(command: &'a Command, name: &str) -> Option<&'a Arg> {
    let has_alias = |option: &Arg| option.get_all_aliases().is_some_and(|aliases| aliases.contains(&name));
    command.get_arguments().find(|option| option.get_long() == Some(name) || has_alias(option))
}

/// A value may follow the letter, as in `-n4`, unless it could be the rest of a word, as in `-npernode`.
fn by_letter<'a>(command: &'a Command, text: &str) -> Option<&'a Arg> {
    let mut letters = text.chars();
    let (first, second) = (letters.next()?, letters.next());
    let option = command.get_arguments().find(|option| option.get_short() == Some(first))?;
    let is_word = |second: char| !option.get_action().takes_values() || (first == 'n' && second.is_alphabetic());
    (!second.is_some_and(is_word)).then_some(option)
}
