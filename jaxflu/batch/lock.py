"""One writer for each sweep folder, with a lock that does not outlive its holder."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from ..errors import InputError

# What `flock` answers on file systems that lack it, such as some mounts of Lustre, NFS and SMB.
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
_LEASE_SECONDS = 6.0


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    try:
        lock = _acquire(folder)
    except filelock.Timeout:
        raise InputError(
            "another sweep is writing to this folder",
            "Wait for it to end, or choose another folder.",
            str(folder),
        ) from None
    try:
        yield
    finally:
        lock.release()


def _acquire(folder: Path) -> filelock.BaseFileLock:
    # filelock's own fallback would wait for ever on a holder that died on another machine.
    lock = filelock.FileLock(folder / ".lock", blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        # A living holder keeps renewing this file, so one that stops changing is taken over.
        lease = filelock.SoftFileLease(folder / ".lease", lease_duration=_LEASE_SECONDS)
        lease.acquire(timeout=1.5 * _LEASE_SECONDS)
        return lease
    return lock
