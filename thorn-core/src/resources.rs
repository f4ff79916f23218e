//! The process's limit on open files, how it is shared out, and noticing that it has been reached.

use std::io;

/// What may be assumed where the system names no limit.
const UNLIMITED: usize = 1 << 20;

/// A quarter of the limit on open files. Attempts in flight, connections that are kept for later
/// attempts and the clients of the `thorn` command each get one, which leaves one for all else.
pub fn share_of_open_files() -> usize {
    #[cfg(unix)]
    let limit = rlimit::Resource::NOFILE.get_soft().ok().and_then(|limit| limit.try_into().ok());
    #[cfg(not(unix))]
    let limit = None;
    (limit.unwrap_or(UNLIMITED).min(UNLIMITED) / 4).max(1)
}

/// Whether `error`, or one of its causes, says that this machine has run out of files or memory.
pub(crate) fn is_exhaustion(error: &(dyn std::error::Error + 'static)) -> bool {
    // `ENFILE` and `EMFILE`, which have these numbers on every Unix and no `ErrorKind`.
    let codes = if cfg!(unix) { [23, 24].as_slice() } else { &[] };
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.filter_map(|cause| cause.downcast_ref::<io::Error>()).any(|cause| {
        cause.kind() == io::ErrorKind::OutOfMemory
            || cause.raw_os_error().is_some_and(|code| codes.contains(&code))
    })
}

/// Whether no file can be opened now. A resolver that could open none may only say that it does not
/// know the name, so its error is not enough to go by.
pub(crate) fn is_out_of_files() -> bool {
    std::fs::File::open("/dev/null").is_err_and(|error| is_exhaustion(&error))
}
