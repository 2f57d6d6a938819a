//! Process-wide set-up for the daemon and `ztick work`. An embedding program's process is not ours to change.

use std::{
    env,
    io::{self, Write},
    mem,
    os::unix::process::CommandExt,
    process::{Command, ExitCode},
    ptr,
    sync::OnceLock,
    thread,
    time::Duration,
};

use libc::{SIGCHLD, SIGHUP, SIGINT, SIGTERM, c_int};
use rustix::process::{
    Pid, Resource, Rlimit, Signal, WaitOptions, getpid, getrlimit, kill_process, setrlimit, wait,
};
use signal_hook::iterator::{SignalsInfo, exfiltrator::WithRawSiginfo};

/// How long a starting daemon waits for a lock or a port. A process that a killed daemon was just starting holds
/// that daemon's descriptors until its `exec`.
const LAST_DAEMON_PATIENCE: Duration = Duration::from_secs(2);

static INHERITED_DESCRIPTOR_LIMIT: OnceLock<Rlimit> = OnceLock::new();

/// Undoes what our own parent left behind, so that children start clean with no work between
/// fork and exec. Call it before any thread starts, since threads inherit the signal mask.
pub fn prepare_process() {
    close_inherited_descriptors_on_exec();
    catch_ignored_signals();
    unblock_signals();
    share_one_heap_if_mappings_are_limited();
}

/// Raises the limit on open descriptors as far towards `wanted` as allowed, and returns the limit in force.
pub fn raise_descriptor_limit(wanted: u64) -> u64 {
    let in_force = || getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    if in_force() < wanted {
        let inherited = INHERITED_DESCRIPTOR_LIMIT.get_or_init(|| getrlimit(Resource::Nofile));
        let hard = inherited.maximum.unwrap_or(u64::MAX);
        let set =
            |soft, hard| setrlimit(Resource::Nofile, Rlimit { current: Some(soft), maximum: Some(hard) });
        // Only a privileged process may raise the hard limit. The result tells the caller what came of it.
        let _ = set(wanted, hard.max(wanted)).or_else(|_| set(wanted.min(hard), hard));
    }
    in_force()
}

/// The limit on open descriptors before it was raised, if it was. Jobs get this one, since `select` breaks above 1,024.
pub fn inherited_descriptor_limit() -> Option<Rlimit> {
    INHERITED_DESCRIPTOR_LIMIT.get().copied()
}

/// Tries again for a moment while the last daemon may still hold what `take` needs.
#[allow(clippy::disallowed_methods, reason = "nothing announces that a port is free")]
pub fn once_released<T>(mut take: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    const TRIES: u32 = 100;
    for _ in 0..TRIES {
        match take() {
            Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::AddrInUse) => {
                thread::sleep(LAST_DAEMON_PATIENCE / TRIES)
            }
            result => return result,
        }
    }
    take()
}

/// As process 1, runs this same command as a child and returns its status; otherwise `None`.
///
/// Orphans fall to process 1. Reaping them beside the jobs would steal the statuses that their threads wait for.
pub fn supervise_as_init() -> Option<ExitCode> {
    if !getpid().is_init() {
        return None;
    }
    let mut args = env::args_os();
    let name = args.next().unwrap_or_default();
    // Without /proc, the name that we were started by is all there is.
    let mut daemon = Command::new(env::current_exe().unwrap_or_else(|_| name.clone().into()));
    daemon.arg0(name).args(args);
    Some(supervise(daemon).map_or_else(
        |error| {
            let _ = writeln!(io::stderr(), "[ERROR] cannot start ztick from process 1: {error}");
            ExitCode::FAILURE
        },
        ExitCode::from,
    ))
}

fn supervise(mut daemon: Command) -> io::Result<u8> {
    let mut signals = SignalsInfo::<WithRawSiginfo>::new([SIGCHLD, SIGTERM, SIGINT, SIGHUP])?;
    unblock_signals();
    let daemon = Pid::from_child(&daemon.spawn()?);
    loop {
        while let Some((pid, status)) = wait(WaitOptions::NOHANG)? {
            if pid == daemon {
                // As shells report a death by signal.
                let code = status.exit_status().or(status.terminating_signal().map(|signal| 128 + signal));
                return Ok(code.and_then(|code| u8::try_from(code).ok()).unwrap_or(1));
            }
        }
        // A terminal's Ctrl-C reaches the daemon by itself, and a second signal would end its grace.
        let is_ours = |info: &libc::siginfo_t| {
            info.si_signo != SIGCHLD && (info.si_signo, info.si_code) != (SIGINT, libc::SI_KERNEL)
        };
        for signal in signals.wait().filter(is_ours).filter_map(|info| Signal::from_named_raw(info.si_signo))
        {
            let _ = kill_process(daemon, signal);
        }
    }
}

#[allow(unsafe_code, reason = "descriptors that nothing in this process owns have no safe handle")]
fn close_inherited_descriptors_on_exec() {
    // SAFETY: this sets a flag; no descriptor is closed and no memory is passed.
    if unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC) } == 0 {
        return;
    }
    // Linux before 5.11. Without /proc either, try every number up to the usual ceiling.
    let descriptors: Box<dyn Iterator<Item = c_int>> = match std::fs::read_dir("/proc/self/fd") {
        Ok(entries) => Box::new(entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())),
        Err(_) => Box::new(0..1 << 20),
    };
    for descriptor in descriptors.filter(|descriptor| *descriptor > 2) {
        // SAFETY: as above; a number that is not open gives EBADF.
        unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) };
    }
}

/// An ignored signal stays ignored in a child, whereas a caught one gets its default back.
/// SIGXFSZ is always caught, so that a file-size limit fails the write instead of killing us.
#[allow(unsafe_code, reason = "sigaction has no safe wrapper that reads a disposition")]
fn catch_ignored_signals() {
    extern "C" fn do_nothing(_: c_int) {}

    // The standard library ignores SIGPIPE here and restores it in children.
    for signal in (1..=libc::SIGRTMAX()).filter(|signal| *signal != libc::SIGPIPE) {
        // SAFETY: zeros are a valid `sigaction`, the pointers outlive the calls, and the handler touches nothing.
        unsafe {
            let mut action: libc::sigaction = mem::zeroed();
            let ignored = libc::sigaction(signal, ptr::null(), &mut action) == 0
                && action.sa_sigaction == libc::SIG_IGN;
            if ignored || signal == libc::SIGXFSZ {
                action.sa_flags = libc::SA_RESTART;
                action.sa_sigaction = match signal {
                    // Caught, the first would interrupt us at each child's exit, and the others
                    // would restart a terminal read or write for ever.
                    SIGCHLD | libc::SIGTTIN | libc::SIGTTOU => libc::SIG_DFL,
                    _ => do_nothing as extern "C" fn(c_int) as libc::sighandler_t,
                };
                libc::sigaction(signal, &action, ptr::null_mut());
            }
        }
    }
}

/// The GNU C library sets 64 MiB of addresses aside for each thread's heap, which `ulimit -v` counts as memory.
/// And `ulimit -d` goes on counting what is free in one heap, though no other thread can use it.
#[allow(unsafe_code, reason = "the allocator's settings have no safe wrapper")]
fn share_one_heap_if_mappings_are_limited() {
    #[cfg(target_env = "gnu")]
    if super::capacity::mapped_bytes().is_some() {
        // SAFETY: it takes two integers, and no other thread exists yet.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
}

#[allow(unsafe_code, reason = "the signal mask has no safe wrapper")]
fn unblock_signals() {
    // SAFETY: the set is initialised before use and outlives the calls.
    unsafe {
        let mut none: libc::sigset_t = mem::zeroed();
        libc::sigemptyset(&mut none);
        libc::pthread_sigmask(libc::SIG_SETMASK, &none, ptr::null_mut());
    }
}

/// The name and the home of the user who runs this.
pub fn own_account() -> Option<(String, String)> {
    let own_id = rustix::process::geteuid().as_raw().to_string();
    let accounts = std::fs::read_to_string("/etc/passwd").ok()?;
    accounts.lines().find_map(|line| match line.split(':').collect::<Vec<_>>()[..] {
        [name, _, id, _, _, home, _] if id == own_id => Some((name.into(), home.into())),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs the calling test again in a process of its own, which the shell line `launch` starts.
    fn isolated(launch: &str, test: impl FnOnce()) {
        if env::var_os("ISOLATED_TEST").is_some() {
            return test();
        }
        let mut again = Command::new("sh");
        again.args(["-c", &format!("{launch} \"$0\" --exact \"$1\"")]).env("ISOLATED_TEST", "1");
        again.arg(env::current_exe().unwrap()).arg(std::thread::current().name().unwrap());
        let report = String::from_utf8(again.output().unwrap().stdout).unwrap();
        assert!(report.contains(" 1 passed"), "{report}");
    }

    /// The standard signals that a child finds blocked and ignored, and whether it has descriptor 7.
    fn inherited() -> (u64, u64, bool) {
        let status = Command::new("cat").arg("/proc/self/status").output().unwrap().stdout;
        let status = String::from_utf8(status).unwrap();
        let mask = |name| {
            let digits = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
            u64::from_str_radix(digits.trim(), 16).unwrap() & 0x7fff_ffff
        };
        let open = Command::new("test").args(["-e", "/proc/self/fd/7"]).status().unwrap().success();
        (mask("SigBlk:"), mask("SigIgn:"), open)
    }

    #[test]
    fn children_inherit_nothing_from_our_parent() {
        isolated("exec 7</dev/null env --ignore-signal=HUP,QUIT --block-signal=USR1", || {
            assert!(matches!(inherited(), (1.., 1.., true)));
            prepare_process();
            assert_eq!(inherited(), (0, 0, false));
        });
    }

    #[test]
    fn a_file_size_limit_fails_the_write() {
        isolated("ulimit -f 0; exec", || {
            prepare_process();
            let error = tempfile::tempfile().unwrap().write_all(b"x").unwrap_err();
            assert_eq!(error.raw_os_error(), Some(libc::EFBIG));
        });
    }

    #[test]
    fn the_descriptor_limit_rises_as_far_as_allowed_and_never_falls() {
        isolated("ulimit -Sn 64; ulimit -Hn 256; exec", || {
            assert_eq!([128, 32, u64::MAX].map(raise_descriptor_limit), [128, 128, 256]);
        });
    }

    #[test]
    fn the_supervisor_reaps_orphans_forwards_signals_and_returns_the_status() {
        isolated("exec", || {
            assert!(supervise_as_init().is_none());
            rustix::process::set_child_subreaper(Some(getpid())).unwrap();
            let script = "trap 'exit 7' TERM; orphan=$(sleep 0.05 >/dev/null & echo $!); sent=
                for _ in $(seq 1000); do
                    [ -e /proc/$orphan ] || [ $sent ] || { sent=1; kill -TERM $PPID; }; sleep 0.02
                done";
            for (script, status) in [(script, 7), ("kill -KILL $$", 137)] {
                let mut daemon = Command::new("sh");
                daemon.args(["-c", script]);
                assert_eq!(supervise(daemon).unwrap(), status);
            }
        });
    }
}
