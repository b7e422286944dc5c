"""The commands that work on a Gymnasium env: `compare`, `collect` and `train`."""

import argparse
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import gymnasium as gym

from safe_shield.cli import options as shared
from safe_shield.cli.outcome import Answer, Exit, describe, text_table
from safe_shield.core.files import atomic_write
from safe_shield.core.obstacles import Obstacle, StateLimits, as_obstacles
from safe_shield.core.polytope import Polytope
from safe_shield.learning.learn import learn_shield
from safe_shield.plants.registry import read_plant, register_env
from safe_shield.runtime.shield import MODES, Shield
from safe_shield.training.experiment import Experiment, Outcome
from safe_shield.training.presets import load_preset
from safe_shield.wrappers import collect as collecting

_DEFAULT_ENV = "SafeShield/DoubleIntegrator-v0"
_PLOT_FORMATS = (".png", ".svg", ".pdf")


def configure_compare(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `compare`."""
    _add_env(parser, _DEFAULT_ENV)
    _add_first_shield(parser)
    parser.add_argument("-o", "--output", default="compare.png", help="where to save the plot (default: %(default)s)")
    _add_training(parser)


def configure_collect(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `collect`."""
    _add_env(parser)
    shared.add_state_limits(parser, required=False)
    parser.add_argument("--steps", type=shared.count, default=2000, help="random steps to log (default: %(default)s)")
    parser.add_argument("--shield", metavar="FILE", help="explore outward from this shield instead of unprotected")
    parser.add_argument("--safe", action="store_true", help="start with tiny inputs, and keep within the limits")
    shared.add_obstacles(parser)
    parser.add_argument(
        "-o", "--output", default="transitions.npz", help="an NPZ file for `learn` (default: %(default)s)"
    )


def configure_train(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `train`."""
    _add_env(parser)
    parser.add_argument("--shield", metavar="FILE", help="a saved shield (default: collect data safely, and learn one)")
    _add_first_shield(parser)
    parser.add_argument("-o", "--output", default="agent.zip", help="where to save the model (default: %(default)s)")
    _add_training(parser)


def _add_env(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    text = "a Gymnasium id, or a plant file in TOML" + (" (default: %(default)s)" if default else "")
    parser.add_argument("env", nargs="?" if default else None, default=default, metavar="ENV_ID", help=text)
    parser.add_argument(
        "--state", type=shared.positions, metavar="I,J", help="the state's positions in an observation, or its key"
    )
    parser.add_argument(
        "--disturbance", type=shared.positions, metavar="I,J", help="the same for measured disturbances"
    )
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")


def _add_first_shield(parser: argparse.ArgumentParser) -> None:
    shared.add_state_limits(parser, required=False)
    parser.add_argument("--samples", type=shared.count, default=2000, help="steps to learn from (default: %(default)s)")
    shared.add_promise(parser)


def _add_training(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("training")
    group.add_argument(
        "--agent",
        default="ppo",
        help="ppo, ppo_weaned, a2c, sac, td3, dqn, maskable_ppo or a preset file (default: %(default)s)",
    )
    group.add_argument("--steps", type=shared.count, help="training steps (default: the preset's)")
    group.add_argument(
        "--mode", choices=MODES, default="blend", help="how actions are corrected (default: %(default)s)"
    )
    group.add_argument(
        "--penalty", type=shared.amount, default=0.5, help="reward lost per unit of correction (default: %(default)s)"
    )


def compare(options: argparse.Namespace) -> Answer:
    """Collect data, learn a shield, and train an agent with and without it."""
    shared.check_outputs([options.output])
    if Path(options.output).suffix.lower() not in _PLOT_FORMATS:
        raise ValueError(f"--output must end in one of {', '.join(_PLOT_FORMATS)}, got {options.output}")
    with _make(options.env) as env:
        experiment = _experiment(options, env, limits := _limits(options, env))
        shield, collection, collected = _first_shield(options, env, limits)
    arms: dict[str, dict[str, Any]] = {"unshielded": {}, "shielded": {"shield": shield}}
    if options.penalty:
        arms[f"shielded, penalty {options.penalty:g}"] = {"shield": shield, "penalty": options.penalty}
    outcomes = {name: experiment.run(**arm, mode=options.mode, label=name)[0] for name, arm in arms.items()}
    from safe_shield.reports.plots import comparison_figure, save_figure  # Loads matplotlib.

    title = f"{experiment.preset.algorithm} on {experiment.spec.id}, {experiment.steps:,} steps"
    save_figure(comparison_figure(shield, outcomes, collection["violations"], title), options.output)
    fields = {
        "collection": collection,
        "certificate": describe(shield),
        "plot": options.output,
    }
    fields["runs"] = {name: outcome.figures() for name, outcome in outcomes.items()}
    return Answer(f"\n{title}\n{_table(outcomes)}\n{collected}\nSaved the plot to {options.output}.", fields)


def collect(options: argparse.Namespace) -> Answer:
    """Log random transitions of an env."""
    shared.check_outputs([options.output], [options.shield, options.env])
    if Path(options.output).suffix.lower() != ".npz":
        raise ValueError(f"--output must end in .npz, which is the format written, got {options.output}")
    shield = Shield.load(options.shield) if options.shield else None
    with _make(options.env) as env:
        safe_set = _safe_set(options, env) or (shield and shield.safe_set)
        within = vars(_limits(options, env, shield)) if options.safe else {}
        data = collecting.collect(env, options.steps, **_picks(options), shield=shield, **within)
        limits = safe_set and _limits(options, env, shield)
    data.save(options.output)
    violations = int((~limits.contains(data.next_states)).sum()) if limits else None
    cost = (
        "Give --state-limits to have violations counted"
        if violations is None
        else f"They cost {violations:,} violations"
    )
    fields = {
        "steps": len(data),
        "episodes": int(data.starts.sum()),
        "violations": violations,
        "output": options.output,
    }
    saved = f"Saved {len(data):,} steps in {fields['episodes']:,} episodes to {options.output}. {cost}."
    return Answer(" ".join([saved, *data.notes]), fields)


def train(options: argparse.Namespace) -> Answer:
    """Train an agent inside a shield: a saved one, or one from data that is collected safely."""
    shared.check_outputs([options.output], [options.shield, options.env, options.agent])
    shield, collection, collected = Shield.load(options.shield) if options.shield else None, None, ""
    with _make(options.env) as env:
        limits = _limits(options, env) if shield is None else shield.certificate.request.stated_limits
        experiment = _experiment(options, env, limits)
        if shield is None:
            shield, collection, collected = _first_shield(options, env, limits)
    outcome, model = experiment.run(shield, mode=options.mode, penalty=options.penalty, label="training")
    with atomic_write(options.output) as file:
        model.save(file)
    report = outcome.report
    fields = {
        "run": outcome.figures(),
        "collection": collection,
        "risk_report": report and asdict(report) | {"risk_upper_bound": report.risk_upper_bound},
    }
    lines = _table({"shielded": outcome}), str(report), collected, f"Saved the model to {options.output}."
    text = "\n".join(filter(None, lines))
    return Answer(text, fields | {"output": options.output}, Exit.FAILED if report and report.alarm else Exit.OK)


def _picks(options: argparse.Namespace) -> dict[str, Any]:
    return {"seed": options.seed, "state": options.state, "disturbance": options.disturbance}


def _make(name: str) -> gym.Env[Any, Any]:
    if name.lower().endswith(".toml"):
        name = register_env(read_plant(name).get("id", "Plant-v0"), name).id
    try:
        return gym.make(name)
    except gym.error.Error as error:
        built_in = ", ".join(env_id for env_id in gym.registry if env_id.startswith("SafeShield/"))
        raise ValueError(f"{error} The built-in plants are {built_in}.") from None


def _safe_set(options: argparse.Namespace, env: gym.Env[Any, Any]) -> Polytope | None:
    own = getattr(env.unwrapped, "safe_set", None) if options.state is None else None
    stated: Polytope | None = options.state_limits
    return stated or (own if isinstance(own, Polytope) else None)


def _limits(options: argparse.Namespace, env: gym.Env[Any, Any], shield: Shield | None = None) -> StateLimits:
    """Return the limits that were given, or else the env's own, or else the shield's."""
    if (safe_set := _safe_set(options, env) or (shield.safe_set if shield else None)) is None:
        raise ValueError(f"{options.env} states no limits of its own. Give them with --state-limits LOW:HIGH,...")
    own = getattr(env.unwrapped, "avoid", None) if options.state is None else None
    known = own if isinstance(own, tuple) and all(isinstance(each, Obstacle) for each in own) else None
    return StateLimits(safe_set, as_obstacles(options.avoid or known, safe_set.dim))


def _first_shield(
    options: argparse.Namespace, env: gym.Env[Any, Any], limits: StateLimits
) -> tuple[Shield, dict[str, int], str]:
    """Collect within the limits and learn. Return the shield, and what the data cost as figures and in words."""
    data = collecting.collect(env, options.samples, **_picks(options), **vars(limits))
    settings: dict[str, Any] = shared.promise(options) | {"avoid": limits.avoid}
    shield = learn_shield(data, limits.safe_set, env.action_space, **settings)
    print(shield.certificate, file=sys.stderr)
    cost = int((~limits.contains(data.next_states)).sum())
    text = f"Collecting {len(data):,} steps for the shield cost {cost:,} violations. {data.notes[0]}"
    return shield, {"steps": len(data), "violations": cost}, text


def _experiment(options: argparse.Namespace, env: Any, safe_set: StateLimits) -> Experiment:
    preset = load_preset(options.agent)
    preset.check(env.action_space)
    return Experiment(
        env.spec, safe_set, preset, options.steps or preset.steps, options.seed, options.state, options.disturbance
    )


def _table(outcomes: dict[str, Outcome]) -> str:
    rows = []
    for name, outcome in outcomes.items():
        figures = outcome.figures()
        counts = [f"{figures[key]:,}" if outcome.report else "-" for key in ("interventions", "uncertified_steps")]
        rows.append(
            [name, f"{figures['violations']:,}", f"{outcome.final_return:.1f}", *counts, f"{outcome.bare_return:.1f}"]
        )
    return text_table(["", "violations", "return", "interventions", "uncertified", "return, shield removed"], rows)
