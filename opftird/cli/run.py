"""`opftird run`."""

import signal
import sys
from contextlib import ExitStack
from pathlib import Path

import click

from opftird.cli.options import config_options
from opftird.progress import Progress, silent


@click.command("run")
@config_options()
@click.option("--once", is_flag=True, help="Work off what is there, and exit.")
def command(config: Path, overrides: tuple[str, ...], once: bool) -> None:
    """Run the daemon. It calibrates first if that is needed.

    SIGTERM or Ctrl-C finishes the record in hand. SIGHUP reads the settings again.
    """
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # The settings are yet to be read, and by default it would kill.
    from opftird.cli.main import keep_freed_arrays
    from opftird.service.daemon import run_daemon
    from opftird.site.loader import load_site

    keep_freed_arrays()
    with ExitStack() as stack:
        progress: Progress = silent
        if sys.stderr.isatty():
            from opftird.cli.printing import progress_bars

            progress = stack.enter_context(progress_bars())
        summary = run_daemon(lambda: load_site(config, overrides), once=once, progress=progress)
    if once:
        click.echo(summary)
