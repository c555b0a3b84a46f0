"""A user's regular expression. RE2 never backtracks, so no line can stall the agent."""

from typing import Any


def compile_pattern(pattern: str) -> Any:
    try:
        import re2
    except ImportError:
        raise ValueError(
            "`pattern` needs the library google-re2, which did not come with epagent on this processor or "
            "Python. Install it with pip, or for the service list it in /opt/epagent/plugins.txt"
        ) from None

    options = re2.Options()
    options.log_errors = False
    try:
        compiled = re2.compile(pattern, options)
    except re2.error as error:
        cause = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error
        raise ValueError(
            f"`pattern` cannot be used ({cause}); it is RE2, without look-around and back-references"
        ) from None
    if not compiled.groupindex:
        raise ValueError("`pattern` needs a named group for each field, such as (?P<force>[-0-9.]+)")
    return compiled
