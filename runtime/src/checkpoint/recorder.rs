//! The process that writes the undo log. It is no child of the program's, and lives as long as any process of the job,
//! so it can say how a job that was killed has left its files. It also keeps the job's [`Register`].

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::{Duration, Instant};

use dex_checkpoint::format::Checkpoint;
use dex_checkpoint::undo::{Alteration, Id, Leave, Recorder, Stamps, Target, Trouble, Writing};
use dex_checkpoint::{Folder, KeptOutput};
use dex_dsm::Inode;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::register::Register;
use super::{Plan, checkpoint_error, streams};
use crate::cluster::Supervisor;
use crate::durations::{DIGEST_TIMEOUT, LOG_SYNC_INTERVAL, RECORDER_PULSE, RECORDER_SPIN, RECORDER_TICK};
use crate::host::{
    close_all_but, complain, datagram_pair, decode_datagram, error_stream, has_hung_up, on_failure, receive_bytes,
    receive_datagram, say, send_datagram, set_process_name, spawn,
};
use crate::origin::{Checkpointing, DescriptorWindow, Hello, Reply, Request, Topic, UndoAccess};

const CONTROL_SOCKET: u64 = 0;

struct Client {
    connection: File,
    pid: i32,
    epoch: Option<u64>,
    is_let_go: bool,
    tickets: Vec<u64>,
    holds: HashMap<Inode, (Id, Writing)>,
}

struct Server {
    recorder: Recorder,
    register: Register,
    lease: Option<&'static Lease>,
    command: u64,
    never_set_back: Vec<Inode>,
    events: Epoll,
    /// Until no process has its other end.
    control_socket: Option<File>,
    clients: HashMap<u64, Client>,
    last_client: u64,
    /// Requests that have yet to be answered, oldest first.
    waiting: VecDeque<(u64, Request)>,
    syncer: SyncSender<Vec<File>>,
    is_over: bool,
}

/// For a job that starts afresh, or from the checkpoint `resumed`. The caller has one thread.
pub fn start_recorder(
    plan: &Plan,
    checkpointing: &Checkpointing,
    board: File,
    resumed: Option<&Checkpoint>,
    window: &DescriptorWindow,
) -> super::Result<UndoAccess> {
    let Checkpointing { folder, streams, .. } = checkpointing;
    let piped = streams.iter().filter(|stream| plan.schedule.replays_output && stream.is_piped_output());
    let kept_streams: Vec<_> = piped.map(|stream| (stream.inode, stream.number)).collect();
    // Once a run has left something out, the copy is of no use.
    let is_kept = |number| kept_streams.iter().any(|(_, kept)| *kept == number);
    let kept_len = resumed.map_or(Some(0), |saved| streams::kept_output_len(saved, is_kept));
    let output =
        kept_len.filter(|_| plan.schedule.replays_output).map(|len| KeptOutput::open(folder, len)).transpose()?;
    Stamps::map(&folder.stamps)?.header().forget_the_last_run();

    let never_set_back = streams.iter().filter(|stream| !stream.is_rewound).map(|stream| stream.inode).collect();
    let control_socket = start(plan, folder, never_set_back, window).map_err(|error| {
        checkpoint_error!("cannot start the process that keeps the undo log ({error}); raise `ulimit -u`")
    })?;
    Ok(UndoAccess {
        control_socket,
        stamps: folder.stamps.try_clone()?,
        board,
        output: output.map(|it| it.0),
        kept_streams,
        epoch: None,
    })
}

/// Gives the control socket.
fn start(plan: &Plan, folder: &Folder, never_set_back: Vec<Inode>, window: &DescriptorWindow) -> io::Result<File> {
    let ((control_socket, inside), (folder, has_locks)) = (datagram_pair()?, folder.for_recorder()?);
    Supervisor::detached(window, &[], |to_origin| {
        drop(to_origin);
        set_process_name(c"dexrun-undo");
        on_failure(complain);
        // Out of reach of the terminal's signals, and of a shell's `kill %1`.
        let _ = nix::unistd::setpgid(Pid::from_raw(0), Pid::from_raw(0));
        let own = [&inside, &folder.directory, &folder.pages, &folder.stamps].into_iter().chain(error_stream());
        close_all_but(own.map(File::as_raw_fd).collect::<Vec<RawFd>>());
        let lease = (!has_locks).then(|| keep_lease(&folder)).transpose();
        let served =
            lease.and_then(|lease| Server::new(plan, folder, lease, never_set_back, inside)).and_then(Server::run);
        if let Err(error) = served {
            say(format_args!("cannot keep the undo log: {error}"));
        }
    })?;
    Ok(control_socket)
}

/// The recorder's hold on a folder that cannot be locked.
struct Lease {
    folder: Folder,
    is_lost: AtomicBool,
}

fn keep_lease(folder: &Folder) -> io::Result<&'static Lease> {
    folder.lease_for_recorder()?;
    let lease = &*Box::leak(Box::new(Lease { folder: folder.for_recorder()?.0, is_lost: AtomicBool::new(false) }));
    spawn("dexrun-lease", move || {
        (0..).take_while(|count| lease.folder.renew_lease(*count)).for_each(|_| std::thread::sleep(RECORDER_PULSE));
        lease.is_lost.store(true, SeqCst);
    });
    Ok(lease)
}

impl Server {
    fn new(
        plan: &Plan,
        folder: Folder,
        lease: Option<&'static Lease>,
        never_set_back: Vec<Inode>,
        control_socket: File,
    ) -> io::Result<Self> {
        let (events, (syncer, unsynced)) = (Epoll::new(EpollCreateFlags::empty())?, sync_channel::<Vec<File>>(1));
        events.add(&control_socket, EpollEvent::new(EpollFlags::EPOLLIN, CONTROL_SOCKET))?;
        // A file that cannot be synced now is no worse off than before.
        spawn("dexrun-syncer", move || unsynced.into_iter().flatten().for_each(|file| _ = file.sync_data()));
        let stamps = Stamps::map(&folder.stamps)?;
        spawn("dexrun-pulse", move || {
            loop {
                stamps.header().pulse.fetch_add(1, SeqCst);
                std::thread::sleep(RECORDER_PULSE);
            }
        });
        Ok(Self {
            recorder: Recorder::new(folder, &plan.home.0, plan.schedule.undo_limit)?,
            register: Register::default(),
            lease,
            command: plan.command_checksum(),
            never_set_back,
            events,
            control_socket: Some(control_socket),
            clients: HashMap::new(),
            last_client: CONTROL_SOCKET,
            waiting: VecDeque::new(),
            syncer,
            is_over: false,
        })
    }

    fn run(mut self) -> io::Result<()> {
        let [mut last_work, mut last_tick, mut last_sync] = [Instant::now(); 3];
        while !self.is_over {
            let is_alert = last_work.elapsed() < RECORDER_SPIN;
            let has_worked = self.take_events(if is_alert { Duration::ZERO } else { RECORDER_TICK })?;
            if self.lease.is_some_and(|lease| lease.is_lost.load(SeqCst)) {
                self.kill_members();
                return Err(io::Error::other("this job has stood still for so long that another has taken its folder"));
            }
            self.answer_waiting();
            if self.register.is_crowded() {
                self.register.forget_the_gone();
            }
            if has_worked {
                last_work = Instant::now();
            } else if is_alert {
                std::thread::yield_now();
            } else {
                let events = &self.events;
                self.recorder.digest_while(|| events.wait(&mut [EpollEvent::empty()], 0u8) == Ok(0));
            }
            if let Some(warning) = self.recorder.take_warning() {
                say(format_args!("warning: {warning}"));
            }
            if last_tick.elapsed() >= RECORDER_TICK && self.has_members() {
                last_tick = Instant::now();
                self.recorder.beat();
            }
            if last_sync.elapsed() >= LOG_SYNC_INTERVAL && self.syncer.try_send(Vec::new()).is_ok() {
                last_sync = Instant::now();
                let _ = self.syncer.send(self.recorder.take_unsynced());
            }
            if self.is_dismissed() {
                self.kill_members();
            }
            if !self.has_members() && (self.control_socket.is_none() || self.is_dismissed()) {
                self.finish(Duration::MAX);
            }
        }
        if let Some(lease) = self.lease {
            lease.folder.end_leases();
        }
        Ok(())
    }

    /// The id of one that has hung up may be another's by now, or that of the program, which is going back to a checkpoint.
    fn kill_members(&self) {
        let members = self.clients.values().filter(|client| self.is_member(client) && !has_hung_up(&client.connection));
        members.for_each(|client| _ = kill(Pid::from_raw(client.pid), Signal::SIGKILL));
    }

    fn is_dismissed(&self) -> bool {
        self.recorder.stamps().header().is_dismissed.load(SeqCst)
    }

    fn is_member(&self, client: &Client) -> bool {
        !client.is_let_go
            && client.epoch.is_none_or(|epoch| epoch > self.recorder.stamps().header().released_epoch.load(SeqCst))
    }

    fn has_members(&self) -> bool {
        self.clients.values().any(|client| self.is_member(client))
    }

    fn finish(&mut self, patience: Duration) {
        if !std::mem::replace(&mut self.is_over, true) {
            let started = Instant::now();
            self.recorder.finish(|header| header.is_dismissed.load(SeqCst) || started.elapsed() > patience);
            let unsynced = if self.is_dismissed() { Vec::new() } else { self.recorder.take_unsynced() };
            unsynced.into_iter().for_each(|file| _ = file.sync_data());
        }
    }

    /// Says whether there were any.
    fn take_events(&mut self, timeout: Duration) -> io::Result<bool> {
        let mut events = [EpollEvent::empty(); 64];
        let count = match self.events.wait(&mut events, timeout.as_millis() as u16) {
            Err(nix::errno::Errno::EINTR) => 0,
            waited => waited?,
        };
        for event in &events[..count] {
            match event.data() {
                CONTROL_SOCKET => self.accept_client()?,
                client => self.hear(client),
            }
        }
        Ok(count > 0)
    }

    fn accept_client(&mut self) -> io::Result<()> {
        let Some((bytes, mut descriptors)) = self.control_socket.as_ref().and_then(receive_bytes) else {
            self.control_socket = None;
            return Ok(());
        };
        match descriptors.pop().map(File::from).zip(decode_datagram(&bytes)) {
            Some((connection, Hello { pid, enrolment, epoch })) => {
                self.last_client += 1;
                self.events.add(&connection, EpollEvent::new(EpollFlags::EPOLLIN, self.last_client))?;
                let client =
                    Client { connection, pid, epoch, is_let_go: false, tickets: Vec::new(), holds: HashMap::new() };
                self.clients.insert(self.last_client, client);
                self.register.add(enrolment);
            }
            None => {
                if let Some(line) = String::from_utf8_lossy(&bytes).strip_prefix("dexrun: ") {
                    say(format_args!("{}", line.trim_end()));
                }
            }
        }
        Ok(())
    }

    fn hear(&mut self, key: u64) {
        let Some(client) = self.clients.get_mut(&key) else { return };
        match receive_datagram(&client.connection).map(|(request, _)| request) {
            Some(Request::Conclude(ticket, is_done)) => {
                client.tickets.retain(|open| *open != ticket);
                self.recorder.conclude(ticket, Some(is_done));
            }
            Some(Request::Note(note)) => self.register.add(note),
            Some(Request::NoteAttributes(object)) => self.recorder.note_attributes(object),
            Some(Request::Release(inode)) => {
                if let Some((object, hold)) = client.holds.remove(&inode) {
                    self.recorder.release(object, hold);
                }
            }
            Some(request) => self.waiting.push_back((key, request)),
            None => drop(self.part_with(key)),
        }
    }

    /// Gives its connection.
    fn part_with(&mut self, key: u64) -> Option<File> {
        let client = self.clients.remove(&key)?;
        let was_member = self.is_member(&client);
        let _ = self.events.delete(&client.connection);
        client.tickets.into_iter().for_each(|ticket| self.recorder.conclude(ticket, None));
        client.holds.into_values().for_each(|(object, hold)| self.recorder.release(object, hold));
        if was_member && !self.has_members() {
            self.recorder.settle();
        }
        Some(client.connection)
    }

    fn answer_waiting(&mut self) {
        for (key, request) in std::mem::take(&mut self.waiting) {
            if matches!(request, Request::SyncChanges | Request::Begin(_) | Request::Farewell | Request::Stop) {
                // Children that have ended may still have something to say.
                while self.waiting.is_empty() && self.take_events(Duration::ZERO).is_ok_and(|had_any| had_any) {}
            }
            if matches!(request, Request::List(Topic::Processes)) {
                // First, as the roll call needs: one that is forgotten has enrolled its children by now.
                self.register.forget_the_gone();
            }
            if matches!(request, Request::List(_) | Request::IsMember(_)) {
                while self.take_events(Duration::ZERO).is_ok_and(|had_any| had_any) {}
            }
            if matches!(request, Request::Farewell) {
                self.bid_farewell(key);
            } else if self.clients.contains_key(&key) {
                match self.answer(key, &request) {
                    // One that has gone shows that as its next event.
                    Ok(reply) => _ = send_datagram(&self.clients[&key].connection, &reply, &[]),
                    Err(_) => self.waiting.push_back((key, request)),
                }
            }
        }
    }

    fn bid_farewell(&mut self, key: u64) {
        let connection = self.part_with(key);
        if self.control_socket.is_none() && !self.has_members() {
            self.finish(DIGEST_TIMEOUT);
        }
        if let Some((errors, null)) = error_stream().zip(File::open("/dev/null").ok()) {
            // SAFETY: both stay open. Whoever reads the job's standard error must not have to wait for this process.
            unsafe { libc::dup2(null.as_raw_fd(), errors.as_raw_fd()) };
        }
        connection.inspect(|connection| _ = send_datagram(connection, &Reply::Done, &[]));
    }

    /// The only error is that the request must wait for another change to end.
    fn answer(&mut self, key: u64, request: &Request) -> Result<Reply, Trouble> {
        if !self.is_member(&self.clients[&key]) {
            return Ok(Reply::Done);
        }
        let (recorder, client) = (&mut self.recorder, self.clients.get_mut(&key).expect("the caller has checked that"));
        match request {
            Request::Prepare(change) => {
                let ticket = recorder.prepare(change)?;
                client.tickets.extend(ticket.map(|ticket| ticket.number));
                return Ok(ticket.map_or(Reply::Done, Reply::Ticket));
            }
            Request::Alter(target, _) | Request::Hold(target, _) if self.never_set_back.contains(&target.inode) => {
                return Ok(Reply::NeverSetBack);
            }
            Request::Alter(target, alteration) => return recorder.alter(target, alteration).map(Reply::Leave),
            Request::Hold(target, alteration) => {
                let leave = recorder.alter(target, alteration)?;
                if !client.holds.contains_key(&target.inode) {
                    client.holds.extend(hold(recorder, target, &leave).map(|held| (target.inode, held)));
                }
                return Ok(Reply::Leave(leave));
            }
            Request::GoNative(name, files) => {
                for target in files.iter().filter(|target| !self.never_set_back.contains(&target.inode)) {
                    // It is never released, so what the process adds to the file counts as the job's.
                    let leave = recorder.alter(target, &Alteration::Contents(0..0))?;
                    let _ = hold(recorder, target, &leave);
                }
                recorder.note_native(name.clone());
            }
            Request::Gap(cause) => recorder.note_gap(cause.clone()),
            Request::SyncSavedBytes => recorder.sync_saved_bytes(),
            Request::FindName(target) => {
                let (name, is_kept) = recorder.other_name(target);
                return Ok(Reply::Name(name, is_kept));
            }
            Request::SyncChanges => {
                if let Err((path, error)) = recorder.sync_changes() {
                    return Ok(Reply::Failed(format!("cannot sync {path:?}: {error}")));
                }
            }
            Request::Begin(checkpoint) => {
                recorder.begin(*checkpoint, self.command);
                self.clients.values_mut().for_each(|client| client.holds.clear());
            }
            Request::Stop => {
                client.holds.drain().for_each(|(_, (object, hold))| recorder.release(object, hold));
                recorder.stop();
                self.is_over = true;
            }
            Request::IsMember(pid) => return Ok(Reply::Is(self.register.has(*pid))),
            Request::List(topic) => {
                self.register.begin_list(*topic);
                return Ok(Reply::Notes(self.register.next_part()));
            }
            Request::ListMore => return Ok(Reply::Notes(self.register.next_part())),
            Request::LetGo(pid) => {
                self.register.remove(*pid);
                self.clients.values_mut().for_each(|client| client.is_let_go |= client.pid == *pid);
            }
            Request::Conclude(..)
            | Request::NoteAttributes(_)
            | Request::Release(_)
            | Request::Note(_)
            | Request::Farewell => {}
        }
        Ok(Reply::Done)
    }
}

fn hold(recorder: &mut Recorder, target: &Target, leave: &Leave) -> Option<(Id, Writing)> {
    let Leave::Granted(permit) = leave else { return None };
    Some((permit.object, recorder.hold(target, permit.object)?))
}
