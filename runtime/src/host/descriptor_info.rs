//! What /proc says of one of this process's descriptors.

use std::io;
use std::os::fd::RawFd;
use std::str::FromStr;

#[derive(bincode::Encode, bincode::Decode)]
pub struct DescriptorInfo(String);

impl DescriptorInfo {
    /// From the table of the thread with this real id.
    pub fn read(tid: i32, descriptor: RawFd) -> io::Result<Self> {
        std::fs::read_to_string(format!("/proc/self/task/{tid}/fdinfo/{descriptor}")).map(Self)
    }

    /// The words of each line that has this key.
    pub fn lines(&self, key: &str) -> impl Iterator<Item = Vec<&str>> {
        let values = self.0.lines().filter_map(move |line| line.strip_prefix(key)?.strip_prefix(':'));
        values.map(|value| value.split_whitespace().collect())
    }

    pub fn number<T: FromStr>(&self, key: &str) -> Option<T> {
        self.lines(key).next()?.first()?.parse().ok()
    }

    pub fn in_radix(&self, key: &str, radix: u32) -> Option<u64> {
        u64::from_str_radix(self.lines(key).next()?.first()?, radix).ok()
    }
}
