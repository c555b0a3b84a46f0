"""The one word that the page has for how a monitor stands."""

from epagent.plugin import MonitorState

WORST_FIRST = ("alarm", "fault", "stale", "shelved", "learning", "ok")


def standing(state: MonitorState, trouble: str) -> str:
    """Unlike the status, it is not "ok" while nothing is judged, or while no alarm can be raised."""
    if state.alarm:
        return "alarm"
    if trouble:
        return "fault"
    if state.shelved_until and state.state in ("ok", "learning"):
        return "shelved"
    return state.state
