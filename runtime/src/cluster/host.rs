//! One host as a user writes it: `[USER@]NAME[:CPUS]`.
//!
//! Names hold only characters that mean nothing to a shell, and never begin as an option does.

use std::net::Ipv6Addr;

use bincode::{Decode, Encode};
use dex_migrate::MAX_CPUS;

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Host {
    pub user: Option<String>,
    /// A name, or an address without brackets.
    pub name: String,
    /// How many of its CPUs the job may use. `None` stands for all.
    pub cpus: Option<usize>,
}

impl Host {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (user, rest) = text.rsplit_once('@').map_or((None, text), |(user, rest)| (Some(user), rest));
        if let Some(user) = user.filter(|user| !user.split('@').all(is_plain_word)) {
            return Err(format!(
                "{user:?} is not a user name; use letters, digits, '.', '_' and '-', but no '-' first"
            ));
        }
        let (name, cpus) = split_count(rest)?;
        if !is_plain_word(name) && !is_ipv6(name) {
            return Err(format!(
                "{name:?} is not a host name; use letters, digits, '.', '_' and '-', but no '-' first"
            ));
        }
        if name.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(format!("{name:?} is a number, not a host; write a count of CPUs as HOST:{name}"));
        }
        Ok(Self { user: user.map(Into::into), name: name.into(), cpus: cpus.map(parse_cpus).transpose()? })
    }

    /// What ssh takes.
    pub fn destination(&self) -> String {
        self.user.as_ref().map_or_else(|| self.name.clone(), |user| format!("{user}@{}", self.name))
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }
}

pub fn parse_cpus(text: &str) -> Result<usize, String> {
    let count = text.parse().ok().filter(|count| (1..=MAX_CPUS).contains(count));
    count.ok_or_else(|| format!("{text:?} is not a count of CPUs from 1 to {MAX_CPUS}"))
}

fn split_count(text: &str) -> Result<(&str, Option<&str>), String> {
    if let Some((address, rest)) = text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        return match rest.strip_prefix(':') {
            count if is_ipv6(address) && (count.is_some() || rest.is_empty()) => Ok((address, count)),
            _ => Err(format!("{text:?} is neither [IPV6] nor [IPV6]:CPUS")),
        };
    }
    match text.rsplit_once(':') {
        Some((address, count)) if is_ipv6(address) && count.bytes().all(|byte| byte.is_ascii_digit()) => {
            let whole = if is_ipv6(text) { format!("[{text}] for one address, or ") } else { String::new() };
            Err(format!("{text:?} is ambiguous; write {whole}[{address}]:{count} for {count} CPUs"))
        }
        Some((name, count)) if !is_ipv6(text) => Ok((name, Some(count))),
        _ => Ok((text, None)),
    }
}

fn is_plain_word(text: &str) -> bool {
    !text.is_empty()
        && !text.starts_with('-')
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}

fn is_ipv6(text: &str) -> bool {
    let (address, zone) = text.split_once('%').map_or((text, None), |(address, zone)| (address, Some(zone)));
    address.parse::<Ipv6Addr>().is_ok() && zone.is_none_or(is_plain_word)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_users_addresses_and_counts() {
        for (text, destination, cpus) in [
            ("node-1.example", "node-1.example", None),
            ("ada@10.0.0.2:8", "ada@10.0.0.2", Some(8)),
            ("ada@realm@node", "ada@realm@node", None),
            ("fd00::2", "fd00::2", None),
            ("::1", "::1", None),
            ("fe80::2%eth0", "fe80::2%eth0", None),
            ("ada@[fd00::2:4]", "ada@fd00::2:4", None),
            ("[fd00::2]:4", "fd00::2", Some(4)),
        ] {
            let host = Host::parse(text).unwrap();
            assert_eq!((host.destination().as_str(), host.cpus), (destination, cpus));
        }
    }

    #[test]
    fn refuses_what_could_be_an_option_a_command_or_two_things() {
        for text in
            ["", "-v", "-l@a", "a@-v", "@a", "a;b", "$(a)", "a b", "a'", "a:", "a:0", "a:b", "[a]", "4", "fd00::2:4"]
        {
            assert!(Host::parse(text).is_err(), "{text:?}");
        }
    }
}
