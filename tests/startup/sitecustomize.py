"""run_checks.py puts this folder on the path, so Python reads this file in each process that a check starts.

There are over a hundred, and most live for a few seconds, of which imports take half.
"""

import atexit
import gc
import sys

gc.set_threshold(20_000, 5, 5)  # at the default, 700, Python searches the modules again and again
atexit.register(gc.freeze)  # and once more on its way out
# Optional packages that JupyterLab brings and no check uses: a debugger, a completer and a checker of IRIs.
sys.modules.update(dict.fromkeys(["debugpy", "jedi", "rfc3987_syntax"]))
