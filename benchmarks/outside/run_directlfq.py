"""Run directLFQ on a table of ions, in its own environment. It writes its proteins beside the table."""

import sys

from directlfq.lfq_manager import run_lfq

run_lfq(sys.argv[1], num_cores=1)
