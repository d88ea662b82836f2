"""Presenting the verdicts on many groups."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchdisc import plots
from torchdisc.cli.output.figures import add_caption
from torchdisc.cli.output.messages import note, say
from torchdisc.cli.output.terminal import print_json, print_table, say_wrapped
from torchdisc.study.folder.files import write_csv

Row = dict[str, Any]
"""A group's name and size, with its "error" or with the members of its `GroupVerdict`."""

_ROWS_SHOWN, _NOTES_SHOWN = 30, 5
_UNDECIDED, _NOT_ANALYSED = "undecided", "not analysed"
_BY_MODEL = {"probability": "probabilities"} | {
    key: key for key in ("log_evidence", "evidence_error")
}


class Asked(NamedTuple):
    """The models' names, and the flags that the output depends on."""

    names: Sequence[str]
    threshold: float
    null: str | None
    out: Path | None
    as_json: bool


def report(rows: list[Row], asked: Asked) -> None:
    """Write any `--out`, and print the verdicts."""
    if asked.out:
        write_csv(asked.out, *_table(rows, asked))
        note(f"wrote {len(rows):,} groups to {asked.out}")
    _note_troubles(rows, asked)
    if asked.as_json:
        described = (row.get("described") or {"error": row["error"]} for row in rows)
        print_json({"groups": dict(zip((row["group"] for row in rows), described, strict=True))})
        return
    header = ["group", "rows", *asked.names, *["p_value"] * bool(asked.null), "verdict"]
    cells = [
        [
            row["group"],
            f"{row['rows']:,}",
            *(f"{share:.4f}" for share in row.get("probabilities", ())),
            *([f"{row['p_value']:.3g}"] if "p_value" in row else []),
        ]
        for row in rows[:_ROWS_SHOWN]
    ]
    for line, row in zip(cells, rows, strict=False):
        line += [""] * (len(header) - len(line) - 1) + [_outcome(row, asked.names)]
    print_table(header, cells)
    if len(rows) > _ROWS_SHOWN:
        where = f"{asked.out} has" if asked.out else "--out writes"
        say(f"{len(rows) - _ROWS_SHOWN:,} more groups are not shown; {where} them all")
    say_wrapped(_summary(rows, asked))


def _table(rows: list[Row], asked: Asked) -> tuple[list[str], list[list[Any]]]:
    tested = ["p_value", "p_value_stderr", "statistic"] * bool(asked.null)
    by_model = [f"{column}_{name}" for column in _BY_MODEL for name in asked.names]
    cells = [
        [
            row["group"],
            row["rows"],
            None
            if row.get("winner") is None or len(asked.names) < 2
            else asked.names[row["winner"]],
            *(
                value
                for key in _BY_MODEL.values()
                for value in row.get(key, [None] * len(asked.names))
            ),
            *map(row.get, tested),
            "; ".join(row.get("remarks", ())),
            row.get("error"),
        ]
        for row in rows
    ]
    return ["group", "rows", "winner", *by_model, *tested, "remarks", "error"], cells


def _note_troubles(rows: list[Row], asked: Asked) -> None:
    errors = [f"{row['group']}: {row['error']}" for row in rows if "error" in row]
    remarks = [f"{row['group']}: {'; '.join(row['remarks'])}" for row in rows if row.get("remarks")]
    for lines, what in ((errors, "could not be analysed"), (remarks, "have warnings")):
        if lines:
            # Without a table, nothing else would say why.
            shown = lines[:_NOTES_SHOWN] if asked.out else lines
            note(f"warning: {len(lines):,} of {len(rows):,} groups {what}")
            note(*(f"  {line}" for line in shown))
            note(*[f"  {asked.out} lists the others"] * (len(shown) < len(lines)))


def _outcome(row: Row, names: Sequence[str]) -> str:
    if "error" in row:
        return _NOT_ANALYSED
    return _UNDECIDED if row["winner"] is None or len(names) < 2 else names[row["winner"]]


def _counts(rows: list[Row], names: Sequence[str]) -> list[int]:
    """Count the groups that each rival wins, those that are undecided, and the failed ones."""
    counts = Counter(
        -2 if "error" in row else row["winner"] if len(names) > 1 else None for row in rows
    )
    return [counts[outcome] for outcome in (*range(len(names)), None, -2)]


def _summary(rows: list[Row], asked: Asked) -> str:
    *wins, undecided, failed = _counts(rows, asked.names)
    parts = [f"{count:,} favour {name}" for name, count in zip(asked.names, wins, strict=True)]
    parts += [f"{undecided:,} are undecided", *[f"{failed:,} could not be analysed"] * bool(failed)]
    checks = (
        ". Whether the models fit each group is not checked here, so a winner may only be the "
        "least wrong; --json has those checks, and the parameters"
    )
    if asked.null or asked.as_json:
        checks = ", and a model that fits"
    return (
        f"Of {len(rows):,} groups, {', '.join(parts)}. A verdict needs a probability of "
        f"{asked.threshold:g}{checks}."
    )


def draw(rows: list[Row], asked: Asked) -> Figure:
    """Draw the counts of the verdicts, each group's highest probability, and any p-values."""
    figure = Figure(figsize=(14 if asked.null else 11, 4.8), layout="constrained")
    axes = figure.subplots(1, 2 + bool(asked.null), squeeze=False)[0]
    labels, counts = (
        [*map(plots.literal, asked.names), _UNDECIDED, _NOT_ANALYSED],
        _counts(rows, asked.names),
    )
    colours = [*(f"C{index}" for index in range(len(asked.names))), "0.6", "0.85"]
    axes[0].bar_label(axes[0].barh(range(len(counts)), counts, color=colours, tick_label=labels))
    axes[0].invert_yaxis()
    axes[0].margins(x=0.1)
    axes[0].set(title="The verdicts", xlabel="groups")
    if analysed := [row for row in rows if "error" not in row]:
        _draw_leaders(axes[1], analysed, labels[: len(asked.names)], asked.threshold)
        if asked.null:
            _draw_p_values(axes[2], [row["p_value"] for row in analysed], asked.null)
    add_caption(figure, _summary(rows, asked))
    return figure


def _draw_leaders(ax: Axes, rows: list[Row], labels: Sequence[str], threshold: float) -> None:
    sizes, shares = (np.array([row[key] for row in rows]) for key in ("rows", "probabilities"))
    size = min(20, 2 + 4000 / len(rows))
    for index, label in enumerate(labels):
        leads = shares.argmax(-1) == index
        ax.scatter(sizes[leads], shares[leads, index], size, f"C{index}", lw=0, label=label)
    ax.axhline(threshold, color="0.4", linewidth=1, linestyle="--")
    ax.set(title="Each group's most probable model", xlabel="rows", ylabel="its probability")
    if sizes.max() > 10 * sizes.min():
        ax.set_xscale("log")
        ax.tick_params("x", which="minor", labelbottom=False)
    else:
        ax.locator_params("x", integer=True)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_p_values(ax: Axes, p_values: list[float], null: str) -> None:
    expected = np.arange(1, len(p_values) + 1) / (len(p_values) + 1)
    ax.plot([expected[0], 1], [expected[0], 1], color="0.6", linewidth=1)
    ax.loglog(expected, sorted(p_values), ".", color="0.2")
    title = plots.literal(f"On the line if every group is {null}")
    ax.set(title=title, xlabel="uniform quantile", ylabel="p-value")
