"""The command's exit statuses."""

DONE = 0
SOME_FAILED = 1
REFUSED = 2
ABORTED = 3

MEANINGS = (
    f"Exit status: {DONE} all done, {SOME_FAILED} some mocks failed, "
    f"{REFUSED} refused before starting, {ABORTED} one rank failed alone."
)
