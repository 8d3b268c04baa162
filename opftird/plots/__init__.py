"""Pictures drawn with matplotlib, which the daemon never imports."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from opftird.durable import replace_file
from opftird.errors import OpftirdError


def save_figure(figure: Figure, path: Path, dpi: int = 110) -> None:
    """Replace the file in one step, in the format that its suffix names."""
    kind, picture = path.suffix[1:].lower(), io.BytesIO()
    if kind not in figure.canvas.get_supported_filetypes():
        raise OpftirdError(f"{path}: a plot's name must end in its format, such as .png, .svg or .pdf.")
    figure.savefig(picture, format=kind, dpi=dpi)
    try:
        replace_file(path, picture.getvalue())
    except OSError as error:
        # The error would name the temporary file, which the user has never heard of.
        raise OSError(error.errno, error.strerror, str(path)) from error
