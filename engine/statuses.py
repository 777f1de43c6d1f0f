"""The exit statuses, which the commands and the server's record of a job share."""

DONE = 0  # a sound and complete result
FAILED = 1  # a failed run or job
WRONG_USAGE = 2  # or wrong input
UNTRUSTED = 3  # a result whose error rates cannot be trusted
INTERRUPTED = 130
