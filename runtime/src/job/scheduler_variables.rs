//! The variables by which a scheduler tells a program what it has on one host. Libraries size themselves by them, so the
//! program gets the figures of the whole job.

use std::ffi::CString;
use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::PathBuf;

use nix::unistd::geteuid;

use crate::host::warn_once;

/// Slurm's, PBS Professional's and Torque's. LSF and Grid Engine count the whole job anyway.
const CPUS: [&str; 4] = ["SLURM_CPUS_ON_NODE", "SLURM_CPUS_PER_TASK", "NCPUS", "PBS_NUM_PPN"];
const MEBIBYTES: &str = "SLURM_MEM_PER_NODE";
/// srun would take these for a request that no host can meet.
const READ_BY_SRUN: [&str; 2] = ["SLURM_CPUS_PER_TASK", MEBIBYTES];
const SRUN_WRAPPER: &str = include_str!("srun.sh");

struct Environment<'a>(&'a mut Vec<CString>);

impl Environment<'_> {
    fn position(&self, name: &str) -> Option<usize> {
        self.0
            .iter()
            .position(|entry| entry.as_bytes().strip_prefix(name.as_bytes()).is_some_and(|it| it.starts_with(b"=")))
    }

    fn get(&self, name: &str) -> Option<Vec<u8>> {
        Some(self.0[self.position(name)?].as_bytes()[name.len() + 1..].to_vec())
    }

    fn set(&mut self, name: &str, value: &[u8]) {
        let entry = CString::new([name.as_bytes(), b"=", value].concat()).expect("it came from C strings");
        match self.position(name) {
            Some(index) => self.0[index] = entry,
            None => self.0.push(entry),
        }
    }
}

/// Changes only variables that are set, and that the user has not `named` with `-x`.
pub(super) fn show_whole_job(
    environment: &mut Vec<CString>,
    named: &[String],
    cpus: usize,
    bytes: impl FnOnce() -> u64,
) {
    let mut environment = Environment(environment);
    let mut figures = CPUS.map(|name| (name, cpus as u64)).to_vec();
    // PBS Professional sets it too.
    if environment.get("PBS_JOBID").is_some() && environment.get("OMP_NUM_THREADS") == environment.get("NCPUS") {
        figures.push(("OMP_NUM_THREADS", cpus as u64));
    }
    figures.extend(environment.get(MEBIBYTES).map(|_| (MEBIBYTES, bytes() >> 20)));
    let mut for_srun = Vec::new();
    for (name, figure) in figures.into_iter().filter(|(name, _)| !named.iter().any(|it| it == name)) {
        let figure = figure.to_string().into_bytes();
        let Some(old) = environment.get(name).filter(|old| *old != figure) else { continue };
        environment.set(name, &figure);
        for_srun.extend(READ_BY_SRUN.contains(&name).then(|| (format!("DEXRUN_{name}"), [figure, old].join(&b' '))));
    }
    let Some(path) = environment.get("PATH").filter(|path| !for_srun.is_empty() && has_srun(path)) else { return };
    match install_wrapper() {
        Ok(folder) => {
            for_srun.iter().for_each(|(name, figures)| environment.set(name, figures));
            environment.set("PATH", &[folder.into_os_string().into_vec(), path].join(&b':'));
        }
        Err(error) => warn_once(format!(
            "an srun that the program starts must be given --mem and --cpus-per-task, since its wrapper cannot be \
             written ({error}); set TMPDIR to a folder of your own"
        )),
    }
}

fn has_srun(path: &[u8]) -> bool {
    std::env::split_paths(std::ffi::OsStr::from_bytes(path)).any(|folder| folder.join("srun").is_file())
}

/// Gives its folder. That stays, since another job of the user's may be using it.
fn install_wrapper() -> io::Result<PathBuf> {
    let folder = std::path::absolute(std::env::temp_dir())?.join(format!("dexrun-srun-{}", geteuid()));
    let _ = DirBuilder::new().mode(0o700).create(&folder);
    let status = fs::symlink_metadata(&folder)?;
    if !status.is_dir() || status.uid() != geteuid().as_raw() || status.mode() & 0o022 != 0 {
        return Err(io::Error::other(format!("{folder:?} is not yours alone")));
    }
    let wrapper = folder.join("srun");
    if !fs::read(&wrapper).is_ok_and(|found| found == SRUN_WRAPPER.as_bytes()) {
        let mut file = tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempfile_in(&folder)?;
        file.write_all(SRUN_WRAPPER.as_bytes())?;
        file.persist(wrapper)?;
    }
    Ok(folder)
}
