//! Job control, with a real shell on a real terminal. Each script runs natively first.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::process::CommandExt;
use std::time::Duration;

use nix::fcntl::{FcntlArg, OFlag, fcntl};

use crate::job::{Job, timeout};
use crate::process::within;
use crate::stage::Stage;

crate::tests![
    ctrl_c_ends_the_program,
    ctrl_c_runs_the_handler_once,
    ctrl_z_stops_every_thread_and_fg_resumes,
    reading_in_the_background_stops_the_program,
];

const CTRL_C: &str = "\x03";
const CTRL_D: &str = "\x04";
const CTRL_Z: &str = "\x1a";
const PROMPT: &str = "prompt>";

struct Terminal {
    keyboard_and_screen: File,
    /// What the screen has shown since the last text that was awaited.
    unread: String,
    shell: Job,
}

impl Terminal {
    fn open(stage: &Stage) -> Self {
        let pty = nix::pty::openpty(None, None).unwrap();
        fcntl(&pty.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
        let mut launch = stage.native(&["bash", "--norc", "--noediting", "-b", "-i"]);
        let slave = || pty.slave.try_clone().unwrap();
        launch.command.env("PS1", PROMPT).stdin(slave()).stdout(slave()).stderr(slave());
        // SAFETY: one system call without pointers, which is allowed between fork and exec.
        unsafe {
            launch.command.pre_exec(|| match libc::ioctl(0, libc::TIOCSCTTY, 0) {
                0 => Ok(()),
                _ => Err(io::Error::last_os_error()),
            })
        };
        let mut terminal =
            Self { keyboard_and_screen: pty.master.into(), unread: String::new(), shell: launch.start() };
        terminal.press("", PROMPT);
        terminal
    }

    /// Types `keys` and waits for `answer`. Returns what was shown before it.
    #[track_caller]
    fn press(&mut self, keys: &str, answer: &str) -> String {
        self.keyboard_and_screen.write_all(keys.as_bytes()).unwrap();
        let found = within(timeout(), || {
            let mut bytes = [0; 4096];
            let count = self.keyboard_and_screen.read(&mut bytes).unwrap_or(0);
            self.unread += &String::from_utf8_lossy(&bytes[..count]);
            self.unread.find(answer)
        });
        let Some(start) = found else { panic!("no {answer:?} after {keys:?}; the screen shows {:?}", self.unread) };
        let rest = self.unread.split_off(start + answer.len());
        std::mem::replace(&mut self.unread, rest)
    }

    /// Ends the program with `key`, and checks its status and that it leaves only the shell.
    #[track_caller]
    fn end_program(mut self, key: &str, status: i32) {
        let screen = self.press(key, PROMPT);
        assert!(!screen.contains("dexrun:"), "{screen}");
        self.press("echo status $?\n", &format!("status {status}\r"));
        self.press("exit 0\n", "exit");
        self.shell.wait().expect_success();
    }

    fn cpu_ticks(&self) -> u64 {
        self.shell.processes().iter().map(|process| process.cpu_ticks).sum()
    }
}

fn natively_and_split(stage: &Stage, fixture: &str, script: fn(Terminal, &str)) {
    let command = stage.fixture(fixture).join(" ");
    script(Terminal::open(stage), &command);
    for hosts in [String::new(), format!("--hosts 127.0.0.1,127.0.0.2 --rsh {}", stage.path("rsh"))] {
        script(Terminal::open(stage), &format!("{} -n 4 {hosts} --placement spread {command}", stage.dexrun_path()));
    }
}

fn ctrl_c_ends_the_program(stage: &Stage) {
    natively_and_split(stage, "echo", |mut terminal, command| {
        terminal.press(&format!("{command}\n"), "ready");
        terminal.end_program(CTRL_C, 128 + libc::SIGINT);
    });
}

fn ctrl_c_runs_the_handler_once(stage: &Stage) {
    natively_and_split(stage, "echo_and_catch_sigint", |mut terminal, command| {
        terminal.press(&format!("{command}\n"), "ready");
        terminal.press(CTRL_C, "caught");
        assert!(!terminal.press("more\n", "got more").contains("caught"));
        terminal.end_program(CTRL_D, 0);
    });
}

fn ctrl_z_stops_every_thread_and_fg_resumes(stage: &Stage) {
    natively_and_split(stage, "echo", |mut terminal, command| {
        terminal.press(&format!("{command}\n"), "ready");
        for _ in 0..2 {
            terminal.press(CTRL_Z, "Stopped");
            terminal.press("", PROMPT);
            let idle = within(timeout(), || {
                let before = terminal.cpu_ticks();
                std::thread::sleep(Duration::from_millis(200));
                (terminal.cpu_ticks() == before).then_some(())
            });
            assert!(idle.is_some(), "the stopped job goes on computing");
            terminal.press("fg\nmore\n", "got more");
        }
        terminal.end_program(CTRL_D, 0);
    });
}

fn reading_in_the_background_stops_the_program(stage: &Stage) {
    natively_and_split(stage, "echo", |mut terminal, command| {
        terminal.press(&format!("{command} &\n"), "Stopped");
        terminal.press("fg\nmore\n", "got more");
        terminal.end_program(CTRL_D, 0);
    });
}
