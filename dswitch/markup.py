"""HTML for notebooks. All text is escaped here, so that users' names and messages stay text."""

import html
from collections.abc import Collection, Iterable, Sequence

MOST_ROWS = 40
_LONGEST_CELL = 400  # characters


def text(content: object) -> str:
    return html.escape(str(content))


def block(title: str, *parts: str) -> str:
    """A title in plain text over parts in HTML. The classes keep MathJax off any dollar signs."""
    content = f"<p><b>{text(title)}</b></p>{''.join(parts)}"
    return f'<div class="tex2jax_ignore mathjax_ignore" style="overflow-x: auto">{content}</div>'


def paragraph(content: str) -> str:
    return f"<p>{text(content)}</p>" if content else ""


def table(
    head: Sequence[object], rows: Iterable[Sequence[object]], numeric: Collection[int] = (), total: int = 0
) -> str:
    """The `numeric` columns are aligned to the right. `total` counts the rows that were left out too."""

    def line(cells: Sequence[object], tag: str) -> str:
        sides = ("right" if i in numeric else "left" for i in range(len(cells)))
        found = (
            f'<{tag} style="text-align: {side}">{text(_cut(str(cell)))}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(found)}</tr>"

    lines = [line(row, "td") for row in rows]
    heading = f"<thead>{line(head, 'th')}</thead>" if head else ""
    rest = paragraph(f"The first {len(lines)} of {total:,} rows." if total > len(lines) else "")
    return f'<table style="margin: 0 0 1em">{heading}<tbody>{"".join(lines)}</tbody></table>{rest}'


def _cut(cell: str) -> str:
    return cell if len(cell) <= _LONGEST_CELL else cell[:_LONGEST_CELL] + "…"
