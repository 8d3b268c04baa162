from opftird.cli.printing import progress_bars


def test_without_a_terminal_each_step_is_a_line_as_it_starts(capsys):
    with progress_bars(or_lines=True) as progress:
        progress("Reading", 0, 20)
        assert capsys.readouterr() == ("", "Reading: 0 of 20 done\n")
        progress("Reading", 0, 20)
        progress("Fitting", 0, 1)
        assert capsys.readouterr() == ("", "Fitting\n")
