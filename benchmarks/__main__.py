"""Reruns every figure of docs/benchmarks.md. Each benchmark's output is kept, so a second call goes on from there."""

import argparse
import subprocess
import sys
from pathlib import Path

from safe_shield.core.files import write_text

COMMANDS = {
    "learned": "learned --held-out",
    "learned.agents Pendulum HalfCheetah Hopper": "learned.agents",
    "clean_plants": "safety.clean_plants",
    "true_risk": "safety.true_risk --data-sets 3",
    "plan_risk": "safety.plan_risk --logs 60",
    "hunt": "safety.hunt --first 10000 --draws 500",
    "noise_families": "safety.noise_families",
    "rigs": "reach.rigs --logs 3 --steps 40000",
    "nonlinear": "reach.nonlinear --runs 200",
    "combined": "reach.combined",
    "outside_envs": "reach.outside_envs --steps 10000",
    "teleoperation": "reach.teleoperation",
    "log_length": "reach.log_length",
    "real_logs": "reach.real_logs {logs}",
    "gentle_start": "safety.gentle_start --seeds 3 --longer 0",
    "speed": "cost.speed",
    "plan_speed": "cost.plan_speed",
    "nonlinear_speed": "cost.nonlinear_speed",
    "overhead": "cost.overhead",
    "critic": "cost.critic",
    "plan_size": "cost.plan_size",
    "board": "cost.board",
    "pictures": "pictures",
}


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", default=list(COMMANDS), help=f"by default all: {', '.join(COMMANDS)}")
    parser.add_argument("--logs", help="the folder with the public logs; without it, they are left out")
    options, failed = parser.parse_args(), []
    if unknown := set(options.names) - set(COMMANDS):
        parser.error(f"there is no benchmark {', '.join(unknown)}; pick from {', '.join(COMMANDS)}")
    for name in (name for name in options.names if options.logs or "{logs}" not in COMMANDS[name]):
        if not (kept := Path("runs", "figures", f"{name}.txt")).exists():
            module, *arguments = (word.format(logs=options.logs) for word in COMMANDS[name].split())
            command = [sys.executable, "-m", f"benchmarks.{module}", *arguments]
            if (done := subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)).returncode:
                failed.append(name)
                continue
            write_text(kept, done.stdout)
        print(f"## {name}\n{kept.read_text()}", flush=True)
    if failed:
        print(f"These failed, and will run again next time: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
