"""Run asv in this environment: ``bench.py smoke``, ``record`` or ``compare BASE [NEW]``.

asv names results after the host and the interpreter's path. Recorded ones get neutral names.
"""

import json
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
MACHINE = f"{platform.system()}-{platform.machine()}-{os.cpu_count()}-cores".lower()
ENVIRONMENT = f"virtualenv-py{sys.version_info.major}.{sys.version_info.minor}"


def asv(command, *arguments, **environment):
    """Run asv with a machine file and a results folder of its own; return the files it wrote."""
    with tempfile.TemporaryDirectory() as home:
        settings = json.loads((ROOT / "asv.conf.json").read_text()) | {
            "results_dir": f"{home}/results"
        }
        settings |= {key: str(ROOT / settings[key]) for key in ("repo", "benchmark_dir", "env_dir")}
        (config := Path(home) / "asv.conf.json").write_text(json.dumps(settings))
        about = {"machine": MACHINE, "os": platform.system(), "arch": platform.machine()}
        (Path(home) / ".asv-machine.json").write_text(json.dumps({MACHINE: about, "version": 1}))
        start = (
            "import sys, asv.machine, asv.main;"
            "path = sys.argv.pop(1);"
            "asv.machine.MachineCollection.get_machine_file_path = staticmethod(lambda: path);"
            "sys.exit(asv.main.main())"
        )
        call = [
            sys.executable,
            "-c",
            start,
            f"{home}/.asv-machine.json",
            command,
            "--config",
            config,
        ]
        done = subprocess.run(
            [*call, "--machine", MACHINE, "--show-stderr", *arguments], env=os.environ | environment
        )
        if done.returncode:
            sys.exit(done.returncode)
        return {
            path.relative_to(f"{home}/results"): json.loads(path.read_text())
            for path in Path(home).glob("results/**/*.json")
        }


def smoke():
    asv("run", "--python=same", "--quick", FASTCHILL_BENCH_SMOKE="1")


def record(*more):
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip()
    results = asv("run", "--python=same", f"--set-commit-hash={commit}", *more)
    for old in (ROOT / "bench_results" / MACHINE).glob("*.json"):
        old.unlink()
    for name, content in results.items():
        if "env_name" in content:
            version = ENVIRONMENT.rpartition("py")[2]
            content |= {"env_name": ENVIRONMENT, "python": version}
            content["params"]["python"] = version
            name = name.with_name(f"{commit[:8]}-{ENVIRONMENT}.json")
        (target := ROOT / "bench_results" / name).parent.mkdir(parents=True, exist_ok=True)
        target.write_text(json.dumps(content) + "\n")


def compare(base, new="HEAD", *more):
    asv("continuous", "--factor=1.25", "--interleave-rounds", *more, base, new)


if __name__ == "__main__":
    {"smoke": smoke, "record": record, "compare": compare}[sys.argv[1]](*sys.argv[2:])
