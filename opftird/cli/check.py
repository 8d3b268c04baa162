"""`opftird check`: whether a site is ready to run."""

import click

from opftird.cli.options import site_options
from opftird.service.checkup import check_site
from opftird.site.settings import SiteSettings

COLORS = {"ok": "green", "warning": "yellow", "fault": "red"}


@click.command("check")
@site_options()
@click.option("--notify", is_flag=True, help="Also send a test notice to each address.")
def command(site: SiteSettings, notify: bool) -> None:
    """Test the config, folders, devices, library and calibration, and say what to do about each fault."""
    grades = []
    for topic, (grade, text) in [("settings", ("ok", "all are valid.")), *check_site(site, notify=notify)]:
        click.echo(f"{click.style(f'{grade:8}', fg=COLORS[grade])}{topic:12} {text}")
        grades.append(grade)
    verdict = "Mend the faults, then check again." if "fault" in grades else "Ready to run."
    click.echo(f"\nFaults: {grades.count('fault')}. Warnings: {grades.count('warning')}. {verdict}")
    if "fault" in grades:
        raise SystemExit(1)
