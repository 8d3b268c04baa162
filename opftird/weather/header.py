"""From the rows of a weather table's header to its layout."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from opftird.formats.table import DELIMITERS, split_cells
from opftird.weather.clocks import Clock, find_clocks
from opftird.weather.columns import NEEDED, Heading, QuantityColumn, find_column, joined_title, stated_unit
from opftird.weather.settings import Quantity, TimeMarks, WeatherColumns
from opftird.weather.units import FOREIGN_UNIT, OWN_UNITS, plain, unit_named

_PROCESSING = re.compile("smp|avg|max|min|tot|std|wvc|tmx|tmn|smm|med|sample|average|mean|")
_WITH_UNITS: tuple[Quantity, ...] = (*NEEDED, "wind_speed")


@dataclass(frozen=True)
class TableLayout:
    delimiter: str
    headings: tuple[Heading, ...]
    clocks: tuple[Clock, ...]
    """The first is in use."""
    columns: Mapping[Quantity, QuantityColumn]
    faults: Mapping[Quantity, str]
    stated_units: frozenset[str]
    """Those of every column, wanted or not. They tell a metric table from one in US units."""

    @property
    def width(self) -> int:
        return len(self.headings)

    @property
    def time_marks(self) -> TimeMarks:
        """A logger stamps a mean when it has computed it. Davis names no means, but only their archive interval."""
        leading = [self.headings[self.columns[quantity].place] for quantity in NEEDED if quantity in self.columns][:1]
        means = any(one.is_mean for one in leading) or any(one.key in ("arcint", "arcper") for one in self.headings)
        return self.clocks[0].marks or ("end" if means else "instant")


def layout_of(line: str, above: str, chosen: WeatherColumns) -> TableLayout | None:
    """The layout that a header describes, perhaps with the line above it, or `None` for any other line."""
    layouts = []
    for delimiter in DELIMITERS:
        titles = split_cells(line.lstrip("# "), delimiter)
        if len(titles) > 1 and (layout := _layout([Heading(title, title) for title in titles], delimiter, chosen)):
            layout = _with_words(layout, _cells_above(above, line, delimiter), chosen, above=True) or layout
            # Any sentence with the word "time" would otherwise be a header.
            if layout.columns or delimiter != " ":
                layouts.append(layout)
    return max(layouts, key=_likelihood, default=None)


def _likelihood(layout: TableLayout) -> tuple[bool, int, bool]:
    """Titles of several words seem to name more quantities once they are split at their blanks."""
    separated = layout.delimiter != " "
    return separated and layout.width > 2, len(layout.columns), separated


def with_row_below(layout: TableLayout, line: str, chosen: WeatherColumns) -> TableLayout | None:
    """The layout with the units, processing or further words under its header, or `None` if the line has none."""
    cells = split_cells(line.lstrip("#"), layout.delimiter)
    if layout.delimiter == " " and len(cells) != layout.width:
        # Blanks cannot show which cell is missing, unless it is only those under the time.
        timed = max(layout.clocks[0].places) + 1
        cells = [""] * timed + cells if timed + len(cells) == layout.width else []
    cells = (cells + [""] * layout.width)[: layout.width]
    pairs = list(zip(layout.headings, cells, strict=True))
    if any(cells) and all(_PROCESSING.fullmatch(plain(cell)) for cell in cells) and "%" not in cells:
        return _layout([replace(one, statistic=cell) for one, cell in pairs], layout.delimiter, chosen)
    known = any(unit_named(quantity, cell) for cell in cells if plain(cell) != "in" for quantity in _WITH_UNITS)
    if known or any(FOREIGN_UNIT.fullmatch(cell) for cell in cells):
        return _layout([replace(one, unit=cell) for one, cell in pairs], layout.delimiter, chosen)
    return None if "%" in cells else _with_words(layout, cells, chosen, above=False)


def _cells_above(above: str, line: str, delimiter: str) -> list[str]:
    """In a table of fixed widths, a word belongs to the title that it stands over."""
    if delimiter != " ":
        return split_cells(above, delimiter)
    titles = list(re.finditer(r"[^\s#]+", line))
    cells = [""] * len(titles)
    for word in re.finditer(r"[^\s#]+", above[:2000]):
        overlaps = [min(word.end(), title.end()) - max(word.start(), title.start()) for title in titles]
        if max(overlaps, default=0) <= 0:
            return []
        place = overlaps.index(max(overlaps))
        cells[place] = f"{cells[place]} {word[0]}".strip()
    return cells


def _with_words(layout: TableLayout, cells: list[str], chosen: WeatherColumns, above: bool) -> TableLayout | None:
    """Another row of titles has nothing to add to the time's, which tells it from a line of text."""
    if not any(cells) or any(cells[layout.width :]) or len(cells) < layout.width - 1:
        return None
    cells = [*cells, ""][: layout.width]
    if any(cells[place] for place in layout.clocks[0].places):
        return None
    headings = [
        replace(one, title=joined_title(one.title, cell, above))
        for one, cell in zip(layout.headings, cells, strict=True)
    ]
    return _layout(headings, layout.delimiter, chosen)


def _layout(headings: Sequence[Heading], delimiter: str, chosen: WeatherColumns) -> TableLayout | None:
    if not (clocks := find_clocks(headings, chosen)):
        return None
    if any(one.title.upper() in ("PA_F", "WS_F") for one in headings):
        # FLUXNET's _F means "gap-filled", so its TA_F is not in °F.
        headings = [replace(one, title=re.sub("_[Ff]$", "", one.title)) for one in headings]
    found = {quantity: find_column(quantity, headings, getattr(chosen, quantity)) for quantity in OWN_UNITS}
    columns = {quantity: column for quantity, (column, _) in found.items() if column}
    faults = {quantity: fault for quantity, (_, fault) in found.items() if fault}
    # `Rain (in)` is in inches, but `Temp In` is indoors and `SW_IN` incoming.
    telling = [one for one in headings if one.unit or not re.search("[ _]in$", one.title, re.I)]
    stated = (stated_unit(quantity, one) for one in telling for quantity in _WITH_UNITS)
    return TableLayout(delimiter, tuple(headings), clocks, columns, faults, frozenset(filter(None, stated)))
