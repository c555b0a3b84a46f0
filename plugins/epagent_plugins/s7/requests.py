"""Packs a list of addresses into few read requests."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from epagent_plugins.s7.addresses import Area, S7Address

_MOST_ITEMS = 20
_REQUEST_HEADER, _REQUEST_ITEM = 12, 12
_REPLY_HEADER, _REPLY_ITEM = 14, 4
_WIDEST_GAP = 16  # reading this many unwanted bytes costs what another item does


@dataclass
class Item:
    """A range of bytes in a read request, which the PLC gives or refuses as a whole."""

    area: Area
    start: int
    end: int
    is_shared: bool = False  # by several addresses

    @property
    def size(self) -> int:
        return self.end - self.start


class ItemPart(NamedTuple):
    """The bytes of one item that belong to an address."""

    item: int  # counted through all the requests
    within: slice


class ReadPlan:
    """The requests that read a list of addresses.

    A number is never split between two items. A text is split only if no reply could hold it.
    """

    def __init__(self, addresses: Sequence[S7Address], pdu_size: int, *, share: bool) -> None:
        self.addresses = addresses
        self.requests: list[list[Item]] = [[]]
        self.items: list[Item] = []
        self._room = (pdu_size - _REPLY_HEADER) // 2 * 2
        self._most_items = min(_MOST_ITEMS, (pdu_size - _REQUEST_HEADER) // _REQUEST_ITEM)
        self._share = share
        pieces = {address: self._place(address) for address in sorted(set(addresses), key=_position)}
        self.pieces = [pieces[address] for address in addresses]

    def _place(self, address: S7Address) -> list[ItemPart]:
        step = address.value_size if address.value_size <= self._room - _REPLY_ITEM else 1
        pieces, start = [], address.start
        while start < address.end:
            item = self._item_for(address.area, start, step)
            fitting = (item.start + self._room_after(self.requests[-1][:-1]) - start) // step * step
            end = min(address.end, start + fitting)
            item.end = max(item.end, end)
            pieces.append(ItemPart(len(self.items) - 1, slice(start - item.start, end - item.start)))
            start = end
        return pieces

    def _item_for(self, area: Area, start: int, size: int) -> Item:
        """The last item, or a new last one, with room for `size` bytes from `start`."""
        request = self.requests[-1]
        if request and self._share:
            last = request[-1]
            is_near = last.area == area and last.start <= start <= last.end + _WIDEST_GAP
            if is_near and start + size - last.start <= self._room_after(request[:-1]):
                last.is_shared = True
                return last
        if len(request) == self._most_items or size > self._room_after(request):
            self.requests.append([])
        item = Item(area, start, start)
        self.requests[-1].append(item)
        self.items.append(item)
        return item

    def _room_after(self, items: Sequence[Item]) -> int:
        """The bytes that one more item may have. A reply pads each to an even size."""
        return self._room - sum(_REPLY_ITEM + item.size + item.size % 2 for item in items) - _REPLY_ITEM


def _position(address: S7Address) -> tuple[Area, int, int]:
    return address.area, address.start, address.end
