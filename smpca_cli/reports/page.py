"""One self-contained HTML page about a run. Its size does not depend on the folder's."""

from base64 import b64encode
from collections.abc import Sequence
from html import escape

from smpca_cli import __version__
from smpca_cli.files.text import printable
from smpca_cli.records.outcome import NOISE, Outcome, Record
from smpca_cli.reports.plots import rank_curves
from smpca_cli.reports.sheets import PANEL, Example, png_bytes
from smpca_cli.reports.wording import cell, heading, rank_caption, score_columns

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1e21; max-width: 1180px; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2rem; border-bottom: 1px solid #ddd } h3 { margin-bottom: .4rem; overflow-wrap: anywhere }
h3 span, figcaption, .note { color: #5a6069; font-weight: normal }
pre { background: #f3f4f6; padding: .7rem; white-space: pre-wrap; overflow-wrap: anywhere }
table { border-collapse: collapse; font-variant-numeric: tabular-nums } .scroll { overflow-x: auto }
th, td { padding: .25rem .8rem; border-bottom: 1px solid #e3e5e8; text-align: left; white-space: nowrap }
.strip { display: flex; flex-wrap: wrap; gap: .5rem } figure { margin: 0 } img { max-width: 100%; display: block }
"""


def _text(text: str) -> str:
    return escape(printable(text))


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{_text(description)}" src="data:image/png;base64,{b64encode(png).decode()}">'


def _table(records: Sequence[Record], columns: Sequence[str]) -> str:
    head = "".join(f"<th>{_text(heading(key))}</th>" for key in columns)
    rows = ("".join(f"<td>{_text(cell(key, record.get(key)))}</td>" for key in columns) for record in records)
    return f'<div class="scroll"><table><tr>{head}</tr>{"".join(f"<tr>{row}</tr>" for row in rows)}</table></div>'


def _example(outcome: Outcome, example: Example) -> str:
    about = outcome.dataset.items[example.index].name
    if outcome.reference:
        about += f", {cell('psnr', float(outcome.measure('psnr')[example.index, outcome.featured]))} dB"
    figures = "".join(
        f"<figure>{_image(png_bytes(image), label)}<figcaption>{_text(label)}</figcaption></figure>"
        for label, image in example.panels.items()
    )
    return f'<h3>{example.title} <span>{_text(about)}</span></h3><div class="strip">{figures}</div>'


def html_report(outcome: Outcome, examples: Sequence[Example], command: str) -> bytes:
    featured = outcome.rows[outcome.featured]
    parts = [
        f'<h1>smpca report</h1><p class="note">{len(outcome.dataset)} image(s) from '
        f"{_text(outcome.dataset.label)}, with smpca {__version__}:</p><pre>{_text(command)}</pre>"
    ]
    if results := outcome.results():
        parts += ["<h2>Scores</h2>", _table(results, score_columns(results))]
        parts.append(f'<p class="note">{_text(rank_caption(results))}</p>')
    else:
        parts.append('<p class="note">There are no scores, as no clean images were given with --reference.</p>')
    if levels := outcome.noise_levels():
        parts += ["<h2>Estimated noise</h2>", _table(levels, ("images", *NOISE))]
    parts.append(
        f'<h2>Before and after</h2><p class="note">Chosen by the result of {_text(featured.name)}. '
        f"“Removed” is the input minus that result, on gray; it should look like noise. "
        f"Large images show their middle {PANEL} pixels.</p>"
    )
    parts += [_example(outcome, example) for example in examples]
    # The first model of whole images, or else that of the patches.
    if models := sorted((row.model for row in outcome.rows if row.model), key=lambda m: not m.traits.whole_image):
        curves = rank_curves({models[0].method: models[0].subspace.spectra}, models[0].subspace.ranks)
        parts += ["<h2>Rank curves</h2>", _image(curves, "Cumulative contribution of each mode")]
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>smpca report</title><style>{STYLE}</style></head><body>{''.join(parts)}</body></html>\n"
    ).encode()
