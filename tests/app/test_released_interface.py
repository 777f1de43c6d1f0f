"""A program written against a release keeps working: every line pinned with one must still hold."""

import interface
from support import ROOT


def lost(part, lines):
    files = list((ROOT / "tests" / "fixtures").glob(f"*/interface/{part}.txt"))
    assert files
    return sorted({line for file in files for line in file.read_text().splitlines()} - set(lines))


def test_python_names_and_their_arguments():
    assert lost("python", interface.python_lines()) == []


def test_commands_and_their_flags():
    assert lost("commands", interface.command_lines()) == []


def test_stored_files_columns_and_keys(tmp_path):
    assert lost("stored", interface.stored_lines(tmp_path)) == []


def test_routes_their_answers_and_the_job_database(processes):
    assert lost("server", interface.server_lines(processes.folder)) == []
