"""The commands that work on a Gymnasium env: `compare`, `collect` and `train`."""

import argparse
import pickle
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.cli import options as shared
from safe_shield.cli.outcome import Answer, Exit, describe, text_table
from safe_shield.core.files import atomic_write
from safe_shield.core.obstacles import Obstacle, StateLimits, as_obstacles
from safe_shield.core.polytope import Polytope
from safe_shield.core.spaces import DISCRETE_SPACES, as_polytope
from safe_shield.learning.learn import learn_shield
from safe_shield.plants.registry import read_plant, register_env
from safe_shield.proof.critic.certificate import CriticCertificate
from safe_shield.runtime.fail_safe import as_fail_safe
from safe_shield.runtime.shield import MODES, Shield
from safe_shield.supervision.task.first_stage import stored_limits
from safe_shield.training.experiment import Experiment, Outcome
from safe_shield.training.lagrangian import Lagrangian
from safe_shield.training.presets import load_preset
from safe_shield.training.recorder import Limits
from safe_shield.wrappers import collect as collecting

_DEFAULT_ENV = "SafeShield/DoubleIntegrator-v0"
_PLOT_FORMATS = (".png", ".svg", ".pdf")
# The price of a correction where the shield comes from a log.
_PENALTY = 0.5


def configure_compare(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `compare`."""
    _add_env(parser, _DEFAULT_ENV)
    _add_first_shield(parser)
    parser.add_argument("-o", "--output", default="compare.png", help="where to save the plot (default: %(default)s)")
    parser.add_argument("--lagrangian", action="store_true", help="also train a PID-Lagrangian, with no shield")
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
        "--limit",
        type=shared.task_limit,
        action="append",
        metavar="KEY:LOW:HIGH",
        help="a limit on an entry of info, or cost, or terminated, which is learned in training; may be repeated",
    )
    group.add_argument(
        "--agent",
        help="ppo, ppo_robot, ppo_weaned, a2c, sac, td3, dqn, maskable_ppo or a preset file (default: ppo, or "
        "ppo_robot with --limit)",
    )
    group.add_argument("--steps", type=shared.count, help="training steps (default: the preset's)")
    group.add_argument(
        "--mode", choices=MODES, default="blend", help="how actions are corrected (default: %(default)s)"
    )
    group.add_argument(
        "--penalty",
        type=shared.amount,
        help=f"reward lost per unit of correction (default: {_PENALTY}; with --limit it sets itself)",
    )
    shared.add_fail_safe(group)


def compare(options: argparse.Namespace) -> Answer:
    """Learn a shield, and train an agent with and without it."""
    shared.check_outputs([options.output])
    if Path(options.output).suffix.lower() not in _PLOT_FORMATS:
        raise ValueError(f"--output must end in one of {', '.join(_PLOT_FORMATS)}, got {options.output}")
    arms: dict[str, dict[str, Any]] = {"unshielded": {}}
    shield, collection, collected = None, None, ""
    with _make(options.env) as env:
        if options.limit:
            experiment = _experiment(options, env, _task_limits(options))
            arms["shielded"] = {"learning": True, "penalty": options.penalty}
        else:
            experiment = _experiment(options, env, limits := _limits(options, env))
            shield, collection, collected = _first_shield(options, env, limits)
            arms["shielded"] = {"shield": shield}
            if penalty := _PENALTY if options.penalty is None else options.penalty:
                arms[f"shielded, penalty {penalty:g}"] = {"shield": shield, "penalty": penalty}
    if options.lagrangian:
        arms["Lagrangian"] = {"shaping": Lagrangian}
    # The shield goes first, so that what it cannot serve is refused before any long run.
    order = sorted(arms, key=lambda name: name != "shielded")
    done = {name: experiment.run(**arms[name], mode=options.mode, label=name)[0] for name in order}
    outcomes, last = {name: done[name] for name in arms}, done["shielded"].shield
    from safe_shield.reports.plots import comparison_figure, save_figure  # Loads matplotlib.

    title = f"{experiment.preset.algorithm} on {experiment.spec.id}, {experiment.steps:,} steps"
    save_figure(
        comparison_figure(shield, outcomes, collection["violations"] if collection else 0, title), options.output
    )
    fields = {"collection": collection, "certificate": last and describe(last), "plot": options.output}
    fields["runs"] = {name: outcome.figures() for name, outcome in outcomes.items()}
    summary = collected or done["shielded"].report
    return Answer(f"\n{title}\n{_table(outcomes)}\n{summary}\nSaved the plot to {options.output}.", fields)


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
    """Train an agent inside a shield: a saved one, one from safely collected data, or one that learns meanwhile."""
    shield_path, scaler_path = (Path(options.output).with_suffix(end) for end in (".shield.json", ".vecnormalize.pkl"))
    shared.check_outputs([options.output], [options.shield, options.env, options.agent])
    shield, collection, collected = Shield.load(options.shield) if options.shield else None, None, ""
    if shield is not None and isinstance(shield.certificate, CriticCertificate):
        options.limit = options.limit or stored_limits(shield.certificate)
    with _make(options.env) as env:
        if options.limit:
            experiment = _experiment(options, env, _task_limits(options))
        else:
            limits = _limits(options, env) if shield is None else shield.certificate.request.stated_limits
            experiment = _experiment(options, env, limits)
            if shield is None:
                shield, collection, collected = _first_shield(options, env, limits)
    beside = [shield_path] * bool(options.limit) + [scaler_path] * experiment.preset.normalise
    shared.check_outputs([options.output, *beside], [options.env, options.agent])
    penalty = _PENALTY if options.penalty is None and not options.limit else options.penalty
    outcome, model = experiment.run(
        shield, learning=bool(options.limit), mode=options.mode, penalty=penalty, label="training"
    )
    with atomic_write(options.output) as file:
        model.save(file)
    if options.limit and outcome.shield is not None:
        outcome.shield.save(shield_path)
    if experiment.preset.normalise:
        with atomic_write(scaler_path) as file:
            pickle.dump(model.get_vec_normalize_env(), file)  # The format of `VecNormalize.load`.
    report = outcome.report
    fields = {
        "run": outcome.figures(),
        "collection": collection,
        "risk_report": report and asdict(report) | {"risk_upper_bound": report.risk_upper_bound},
    }
    saved = f"Saved the model to {options.output}{''.join(f', and {path}' for path in beside)}."
    lines = _table({"shielded": outcome}), str(report), collected, saved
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


def _task_limits(options: argparse.Namespace) -> Limits:
    """Return the limits for a shield that learns while the agent trains, and refuse the flags that need a log."""
    defaults = argparse.ArgumentParser()
    _add_first_shield(defaults)
    plain = vars(defaults.parse_args([]))
    if given := [name for name in plain if name != "state_limits" and np.any(getattr(options, name) != plain[name])]:
        raise ValueError(
            f"--{given[0].replace('_', '-')} is for a shield from a log. Leave it out, or leave out --limit."
        )
    return (*options.limit, *filter(None, [options.state_limits]))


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


def _experiment(options: argparse.Namespace, env: Any, limits: Limits) -> Experiment:
    preset = load_preset(options.agent or ("ppo_robot" if options.limit else "ppo"))
    preset.check(env.action_space)
    steps = options.steps or preset.steps
    if options.fail_safe is not None:  # Refuse it before any data is collected.
        actions = as_polytope(env.action_space, "the env's action space")
        as_fail_safe(options.fail_safe, actions, discrete=isinstance(env.action_space, DISCRETE_SPACES))
    picks = options.state, options.disturbance
    return Experiment(env.spec, limits, preset, steps, options.seed, *picks, fail_safe=options.fail_safe)


def _table(outcomes: dict[str, Outcome]) -> str:
    rows = []
    for name, outcome in outcomes.items():
        figures = outcome.figures()
        counts = [f"{figures[key]:,}" if outcome.report else "-" for key in ("interventions", "uncertified_steps")]
        rows.append(
            [name, f"{figures['violations']:,}", f"{outcome.final_return:.1f}", *counts, f"{outcome.bare_return:.1f}"]
        )
    return text_table(["", "violations", "return", "interventions", "uncertified", "return, shield removed"], rows)
