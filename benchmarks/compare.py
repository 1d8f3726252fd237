"""Runs the benchmarks named on the command line, or all of them. Wants an idle machine."""

import argparse
import importlib
import os

CASES = ("arm", "delta", "prr3", "node", "scaling", "startup")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    cases = parser.parse_args().cases or CASES
    if set(cases) - set(CASES):
        parser.error(f"the cases are {', '.join(CASES)}")
    for case in cases:
        os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", FLEXKIN_KERNELS="auto")
        print(f"## {case}\n", flush=True)
        try:
            importlib.import_module(f"case_{case}").run()
        except (FileNotFoundError, ModuleNotFoundError) as error:
            print(f"Skipped: {error}\n")
