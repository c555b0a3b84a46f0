"""Takes cycles off the review queue without teaching anything."""

from epagent.commands.order import Order, title
from epagent.commands.request import Refused
from epagent.commands.selection import by_name, recipe_of
from epagent.wording import counted


def dismiss(order: Order) -> str:
    if order.request.cycle is None:
        raise Refused("name the cycles to dismiss, by their own ids or their verdicts'")
    monitor = order.monitor()
    verdicts = [found.verdict for found in by_name(order, monitor)]
    recipe, ids = recipe_of(order, monitor, verdicts), [verdict.id for verdict in verdicts]
    if order.request.cancel:
        back = recipe.answers.undismiss(ids)
        return f"{title(monitor, recipe)} has {counted(back, 'cycle')} back for review"
    recipe.answers.add(ids)
    return f"dismissed {counted(len(ids), 'cycle')} of {title(monitor, recipe)}; nothing was taught"
