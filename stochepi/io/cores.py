"""How many threads work may run on."""

import joblib


def joblib_jobs() -> int | None:
    """The `n_jobs` of the enclosing `joblib.parallel_config`, if it gives one."""
    # With a preference for threads, joblib would answer 1 whatever the user had set.
    backend, jobs = joblib.parallel.get_active_backend(prefer=None, require=None)
    return 1 if isinstance(backend, joblib.parallel.SequentialBackend) else jobs


def thread_count(workers: int | None) -> int:
    """`workers`, or else joblib's `n_jobs`, or else the cores that the CPU affinity and the cgroup's quota allow.

    As in joblib, -1 is all of those cores, and -2 all but one.
    """
    wanted = workers or joblib_jobs() or -1
    return wanted if wanted > 0 else max(int(joblib.cpu_count()) + 1 + wanted, 1)
