"""Every name that a release has offered is still there. `surface.txt` only ever grows."""

from pathlib import Path

import click

import opftird
from opftird.cli.main import main
from opftird.site.loader import all_settings
from opftird.site.settings import SiteSettings


def commands(command, words):
    yield words
    yield from (f"{words} {flag}" for option in command.params for flag in option.opts if flag.startswith("-"))
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from commands(command.get_command(context, name), f"{words} {name}")


def surface():
    settings = (f"setting {'.'.join(keys)}" for keys in all_settings(SiteSettings))
    return {*commands(main, "opftird"), *settings, *(f"python {name}" for name in opftird.__all__)}


def test_no_command_flag_setting_or_python_name_is_lost_and_each_new_one_is_listed():
    promised = set(Path(__file__).with_name("surface.txt").read_text().splitlines())
    assert promised - surface() == set(), "programs rely on these"
    assert surface() - promised == set(), "add these to surface.txt, if they are to be supported for good"
