"""Presenting an outcome: tables, JSON or CSV, and the report and the sheet."""

import shlex
import sys
from collections.abc import Sequence
from itertools import chain

from smpca_cli.commands.console import print_table, say
from smpca_cli.commands.options import Printing, Showing
from smpca_cli.files.atomic import write_bytes
from smpca_cli.files.text import csv_text, json_text
from smpca_cli.records.outcome import NOISE, SCORES, Outcome, Record
from smpca_cli.reports.sheets import examples, sheet
from smpca_cli.reports.wording import rank_caption, score_columns
from smpca_cli.workflows.job import Job


def print_for_scripts(printing: Printing, whole: Record, records: Sequence[Record], columns: Sequence[str]) -> bool:
    """Print JSON or CSV if one was asked for, and say whether it was."""
    if printing.json:
        sys.stdout.write(json_text(whole))
    elif printing.csv:
        sys.stdout.write(csv_text(records, columns))
    return printing.json or printing.csv


def _write_pictures(outcome: Outcome, showing: Showing) -> None:
    shown = examples(outcome) if showing.sheet or showing.report else []
    if showing.sheet:
        write_bytes(showing.sheet, sheet([example.panels for example in shown]))
    if showing.report:
        from smpca_cli.reports.page import html_report

        write_bytes(showing.report, html_report(outcome, shown, shlex.join(["smpca", *sys.argv[1:]])))


def show(job: Job, outcome: Outcome, showing: Showing) -> None:
    _write_pictures(outcome, showing)
    results, levels, count = outcome.results(), outcome.noise_levels(), len(outcome.dataset)
    per_image = list(outcome.per_image()) if showing.per_image else []
    record: Record = {
        "n_samples": count,
        "results": results,
        "noise": levels,
        "skipped": outcome.dataset.skipped,
    }
    if job.output.path:
        record |= {"output": str(job.output.path), "written": outcome.written}
    if showing.per_image:
        record["images"] = per_image
    columns = ["name", *["path"] * showing.per_image, *SCORES, "ranks", "seconds", "origin"]
    if print_for_scripts(showing, record, list(chain(results, per_image)), columns):
        return
    print_table("Each file", per_image, ["path", "name", *SCORES])
    print_table(f"Mean of {count} image(s)", results, score_columns(results))
    print_table("Estimated noise", levels, ["images", *NOISE])
    if caption := rank_caption(results):
        say(caption)
    if job.output.path:
        rows = [row for row in outcome.rows if row.destination]
        kept = len(rows) * count - outcome.written
        what = ", ".join(row.name + (f" ({row.origin})" if row.origin and len(rows) == 1 else "") for row in rows)
        say(f"Wrote {outcome.written} image(s) to {job.output.path}: {what}." + f" Kept {kept} existing." * bool(kept))
