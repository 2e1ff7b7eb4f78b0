"""Run every benchmark, or those named, each in a process of its own."""

import pkgutil
import subprocess
import sys

import benchmarks

names = [
    m.name
    for m in pkgutil.iter_modules(benchmarks.__path__)
    if m.name not in ("__main__", "cases", "harness", "peers")
]
if unknown := set(sys.argv[1:]) - set(names):
    sys.exit(f"Unknown benchmark {', '.join(sorted(unknown))}. Choose from: {', '.join(names)}.")
failed = []
for name in sys.argv[1:] or names:
    print(f"\n== {name}", flush=True)
    if subprocess.run([sys.executable, "-c", f"from benchmarks.{name} import main; main()"]).returncode:
        failed.append(name)
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
