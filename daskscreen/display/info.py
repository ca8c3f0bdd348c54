"""What `info` returns: facts that display as a report."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from daskscreen.display.blocks import Block, Facts, Note, as_html, as_text
from daskscreen.display.notebook import in_notebook, watching


class Info(dict[str, Any]):
    """A dict of facts, with the tables and the notes that follow them.

    Its `pictures` are drawn only when a notebook displays it, as they may need a map's pixels.
    """

    def __init__(
        self,
        facts: Mapping[str, Any],
        more: Iterable[Block] = (),
        pictures: Callable[[], Iterable[Any]] = tuple,
    ) -> None:
        super().__init__(facts)
        more = list(more)
        self.blocks, self.pictures = [Facts(facts), *[Note("")] * bool(more), *more], pictures

    def __repr__(self) -> str:
        return as_text(self.blocks).rstrip()

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def _repr_html_(self) -> str:
        return as_html(self.blocks)

    def _ipython_display_(self) -> None:
        from IPython.display import display

        display({"text/plain": repr(self), "text/html": self._repr_html_()}, raw=True)
        if in_notebook():
            with watching("ds.info"):
                figures = list(self.pictures())
            display(*figures)
