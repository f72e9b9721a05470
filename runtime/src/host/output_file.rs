//! The files that the user names for dexrun's own output. A command that is refused leaves what they have.

use std::fs::File;
use std::io;
use std::path::Path;

pub fn open_output(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(false).open(path)
}

pub fn empty_output(file: &File) -> io::Result<()> {
    if file.metadata()?.is_file() { file.set_len(0) } else { Ok(()) }
}
