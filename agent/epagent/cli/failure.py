"""The error that ends a command, and the commands' exit codes."""

FAILED, USAGE, NOT_RUNNING = 1, 2, 3


class Failure(Exception):
    """Ends a command with a message for the user, and no traceback."""

    def __init__(self, message: str, status: int = FAILED) -> None:
        super().__init__(message)
        self.status = status
