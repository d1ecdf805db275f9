import argparse
import importlib

from tests.bench.measure import ROWS

for module in ["local", "replication", "sync", "scale", "years", "guests", "switches", "desktops", "history", "vaults"]:
    importlib.import_module(f"tests.bench.{module}")

parser = argparse.ArgumentParser(prog="scripts/bench", description="Measures vmroam beside other tools, on loopback.")
parser.add_argument("--list", action="store_true", help="name the rows")
parser.add_argument("--runs", type=int, default=3, help="how often to run each side, in turn (default: 3)")
parser.add_argument("rows", nargs="*", help="default: all")
arguments = parser.parse_args()
if unknown := set(arguments.rows) - set(ROWS):
    parser.error(f"no row {', '.join(unknown)}; --list names them")

if arguments.list:
    for name, function in ROWS.items():
        print(f"{name:16} {function.__doc__}")
else:
    print("| measure | vmroam: median (spread) | beside | ratio | target |\n| --- | --- | --- | --- | --- |")
    for name in arguments.rows or ROWS:
        for figure in ROWS[name](arguments.runs):
            print(figure.line(), flush=True)
