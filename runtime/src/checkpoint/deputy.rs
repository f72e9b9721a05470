//! The thread that stops a child for a checkpoint, and answers the program's saver.

use std::io;
use std::sync::atomic::Ordering::SeqCst;

use bincode::{Decode, Encode};
use dex_checkpoint::undo::Alteration;
use dex_dsm::{Frozen, PageRange};
use dex_lifecycle::{Ending, OWN_FAILURE, SUSPENDED};

use super::Result;
use super::portrait::{Portrait, Sitting};
use crate::durations::WAIT_SLICE;
use crate::host::{Conversation, exit_as, halt_if_closing, spawn, with_own_descriptors};
use crate::origin::{Process, UndoLink};
use crate::syscall::hold_shared_mappings;

#[derive(Encode, Decode)]
pub(super) enum Order {
    /// With the real ids of its children that have ended. The answer is a [`Portrayal`].
    Portray(Vec<i32>),
    SendDescriptors,
    Read(PageRange),
    /// The checkpoint is the last one now, and has a new undo log. It says whether the next builds on it.
    NoteSaved(bool),
    GoOn,
    /// It goes on as a daemon, and is no longer part of the job.
    Leave,
    End,
}

pub(super) type Portrayal = std::result::Result<Portrait, String>;

/// In a child that has enrolled, before its threads run.
pub fn start_deputy(process: &'static Process) {
    let Some((undo, membership)) = process.undo.filter(|it| it.is_part_of_the_job()).zip(process.membership.as_ref())
    else {
        return;
    };
    let (board, cut) = (undo.board, &membership.cut);
    if board.summons().1 {
        cut.begin(&process.threads);
    }
    spawn("dexrun-deputy", move || {
        while undo.is_part_of_the_job() {
            let (summons, is_called) = board.summons();
            halt_if_closing();
            if board.is_closed() {
                return process.interrupt_calls();
            } else if is_called {
                cut.begin(&process.threads);
                let mut looks = std::iter::repeat_with(|| cut.await_stop(WAIT_SLICE).is_ok());
                if looks.find(|has_stopped| *has_stopped || board.summons().0 != summons) == Some(true) {
                    let _not_joining = process.node.endpoint.prevent_joining();
                    // The saver names a process that does not come.
                    let _ = with_own_descriptors(|| attend(process, undo));
                }
            }
            cut.end();
            if undo.is_part_of_the_job() {
                board.await_summons_after(summons);
            }
        }
    });
}

fn attend(process: &'static Process, undo: &'static UndoLink) -> Result<()> {
    let sitting = Sitting::begin(process, undo)?;
    let saver = Conversation::join(undo.board.meeting_place.load(SeqCst), undo.board.program.load(SeqCst))?;
    let (mut frozen, mut may_be_saved, mut executable) = (None::<Frozen<'_>>, false, None);
    loop {
        let order = match saver.receive() {
            // The program has been killed, perhaps before it began the log that this process would need.
            Err(_) if may_be_saved => exit_as(Ending::Exit(OWN_FAILURE)),
            order => order?,
        };
        // A saver that no longer listens has left an order.
        let _: io::Result<()> = match order {
            Order::Portray(ended) => {
                may_be_saved = true;
                let portrayed = sitting.portray(&ended).map_err(|error| error.text);
                let answer: Portrayal = portrayed.map(|(portrait, memory)| {
                    (frozen, executable) = (Some(memory), portrait.unnamed_executable);
                    portrait
                });
                saver.send(&answer)
            }
            Order::SendDescriptors => {
                sitting.numbers.iter().chain(&executable).try_for_each(|number| saver.send_descriptor(*number))
            }
            Order::Read(range) => saver.send(&frozen.as_ref().expect("it has been portrayed").read(&range)),
            Order::NoteSaved(is_built_on) => {
                frozen.take().filter(|_| is_built_on).inspect(Frozen::mark_saved);
                hold_shared_mappings(undo, process.node.memory, &Alteration::SavedMapping);
                saver.send(&())
            }
            Order::GoOn => return Ok(()),
            Order::Leave => {
                undo.note_let_go();
                return Ok(());
            }
            Order::End => {
                drop(frozen);
                process.job.end(Ending::Exit(SUSPENDED))
            }
        };
    }
}
