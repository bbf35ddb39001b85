"""The command that fills holes, and removes what covers a picture."""

from pathlib import Path
from typing import Annotated

from smpca_cli.commands import options as o
from smpca_cli.commands.options import Loading, Machine, Showing, Writing, make_job, option
from smpca_cli.errors import UsageError
from smpca_cli.records.strength import strength_of

_MASK_HELP = "One picture for all, or a folder or stack of them. Light or opaque cells are holes."
_EXAMPLES_HELP = "Clean, aligned pictures to learn from."
MasksOut = Annotated[Path | None, option(o.OUTPUT, "Write each mask, as `repair --mask` reads it.", metavar="FOLDER")]


def repair(
    images: o.Input,
    output: o.Folder,
    *,
    mask: Annotated[Path | None, option(o.METHOD, _MASK_HELP, "--mask", metavar="MASK")] = None,
    invert_mask: Annotated[bool, option(o.METHOD, "Dark or clear cells are the holes.", "--invert-mask")] = False,
    examples: Annotated[Path | None, option(o.METHOD, _EXAMPLES_HELP, metavar="FOLDER")] = None,
    denoise: Annotated[bool, option(o.METHOD, "Also remove the noise of the other cells.", "--denoise")] = False,
    strength: o.Strength = "auto",
    masks_out: MasksOut = None,
    reference: o.Reference = None,
    writing: Writing,
    showing: Showing,
    loading: Loading,
    machine: Machine,
) -> None:
    """Fill holes, and remove what covers a face.

    Holes are what --mask marks, and cells with no data. With neither, aligned pictures show what covers each.

    Other cells stay as they are. A fill is a guess. This is this project's addition, not the paper's method.

    Example: smpca repair faces -o repaired --masks-out found --report report.html
    """
    from smpca_cli.commands.results import show, write_pictures
    from smpca_cli.workflows.repair import RepairRequest
    from smpca_cli.workflows.repair import repair as run

    if invert_mask and mask is None:
        raise UsageError("--invert-mask turns a mask round. Add --mask, or leave it out.")
    fields = showing.job_fields(scored=reference is not None)
    fields["strength"] = strength_of(strength, "--strength")
    with machine.session() as session:
        job = make_job(session, images, loading, output=writing.output(output), reference=reference, **fields)
        outcome = run(job, RepairRequest(mask, invert_mask, examples, masks_out, denoise))
        write_pictures(session, outcome, showing)
    show(job, outcome, showing)
