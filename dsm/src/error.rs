//! Why the memory cannot go on.

#[derive(Debug)]
pub enum Error {
    Mesh(dex_comm::Error),
    /// With a line for the user, as the next has too.
    FullPool(String),
    Other(String),
}
