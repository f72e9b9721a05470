//! dexrun's own executable, for hosts that lack it.

use std::fs::File;
use std::io;

use memmap2::Mmap;
use object::LittleEndian;
use object::elf::{ELF_NOTE_GNU, FileHeader64, NT_GNU_BUILD_ID};
use object::read::elf::{FileHeader, ProgramHeader};

use super::wire::{self, Report};

pub struct Image {
    file: Mmap,
    /// Where the segments end. The rest is for debuggers, and several times as large.
    loaded_bytes: usize,
    /// Differs between any two builds that differ.
    pub build_id: String,
}

impl Image {
    pub fn own() -> Result<Self, String> {
        // SAFETY: Linux lets nobody write to an executable while it runs.
        let file = File::open("/proc/self/exe").and_then(|file| unsafe { Mmap::map(&file) });
        let image = file.and_then(|file| {
            let (loaded_bytes, build_id) =
                inspect(&file).ok_or(io::Error::other("it was linked without a build id"))?;
            Ok(Self { file, loaded_bytes, build_id })
        });
        image.map_err(|error| format!("cannot read its own executable: {error}"))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.file[..self.loaded_bytes]
    }

    /// The shell script that starts an agent. The braces make the shell read all of it before it runs any.
    pub fn bootstrap(&self, pbs_job: &str) -> String {
        let path = std::env::current_exe().unwrap_or_default();
        let variables = [
            ("origins_path", path.to_string_lossy().into_owned()),
            ("pbs_job", pbs_job.into()),
            ("build_id", self.build_id.clone()),
            ("image_bytes", self.loaded_bytes.to_string()),
            ("wants_image", wire::encode(&Report::WantsImage)),
        ];
        let assignments = variables.map(|(name, value)| format!("{name}='{}'\n", value.replace('\'', r"'\''")));
        format!("{{\n{}{}}}\n", assignments.concat(), include_str!("bootstrap.sh"))
    }
}

fn inspect(file: &[u8]) -> Option<(usize, String)> {
    let segments = FileHeader64::<LittleEndian>::parse(file).ok()?.program_headers(LittleEndian, file).ok()?;
    let end = segments.iter().map(|segment| segment.p_offset(LittleEndian) + segment.p_filesz(LittleEndian)).max()?;
    let notes = segments.iter().filter_map(|segment| segment.notes(LittleEndian, file).ok()?);
    let id = notes
        .flat_map(|notes| notes.map_while(Result::ok))
        .find(|note| note.name() == ELF_NOTE_GNU && note.n_type(LittleEndian) == NT_GNU_BUILD_ID)?;
    Some((end as usize, format!("{}-{}", env!("CARGO_PKG_VERSION"), hex::encode(id.desc()))))
}
