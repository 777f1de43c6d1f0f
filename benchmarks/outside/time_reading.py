"""Print the processor time of the step that reads a file, by whichever percogrid is installed. The least of five."""

import sys
import tempfile
import time

import percogrid

marks = []


def note(progress):
    if progress.step == "Reading":
        marks.append(time.process_time())


for _ in range(5):
    with tempfile.TemporaryDirectory() as output:
        percogrid.run(
            sys.argv[1], output, settings=percogrid.Settings(preset="classic", proteins=None), on_progress=note
        )
print(min(end - start for start, end in zip(marks[::2], marks[1::2], strict=True)), file=sys.stderr)
