"""Keep enough of a stream of any length for a picture."""

from typing import Generic, TypeVar

Item = TypeVar("Item")
# About the pixels across a panel.
MAX_ITEMS = 1024


class Thinned(Generic[Item]):
    """Every `stride`-th item. The stride doubles whenever they become too many."""

    def __init__(self) -> None:
        self.items: list[Item] = []
        self.stride, self.count = 1, 0

    @property
    def wants_next(self) -> bool:
        return self.count % self.stride == 0

    def add(self, item: Item) -> None:
        if self.wants_next:
            self.items.append(item)
        self.count += 1
        if len(self.items) > MAX_ITEMS:
            self.items, self.stride = self.items[::2], 2 * self.stride
