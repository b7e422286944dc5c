"""One round of training: the model, the backup and the critic. See "The method" in docs/critic.md.

With `h` a margin after a jump, and `U'` the critic's estimate there under the backup, the critic aims at
`h + gamma max(U' - h, 0)`: the discounted safety Bellman equation of Fisac and others (ICRA 2019). Events that have no
margin get one from a classifier: asinh of its logit, over `LOGITS_PER_MARGIN`. Here that is the first margin.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from safe_shield.core.arrays import Array
from safe_shield.design.critic.jumps import Jumps, LinearPart
from safe_shield.design.critic.perceptron import Perceptron, Weights
from safe_shield.models.critic.networks import (
    FARTHEST_STATE,
    HIGHEST_MARGIN,
    LOGITS_PER_MARGIN,
    LOWEST_LOG_SCALE,
    LOWEST_MARGIN,
    Networks,
    random_weights,
)
from safe_shield.models.critic.settings import Settings

_MODEL_WIDTH = 64
_CLASSIFIER_WIDTH = 64
# A round has one step of the backup, and so many of the model and of the critic, which must lead it.
UPDATES_PER_ROUND = 3
# Targets come from a copy of the critic that follows it by this share at each step.
_FOLLOWING = 0.2
# Targets and the backup take the mean plus so many errors, so that neither counts on what the critic is unsure of.
_TARGET_ERRORS = 0.3
_BACKUP_ERRORS = 2.0
# The backup gains little from a margin below this, and that gain fades over about one over the second figure.
_SAFE_ENOUGH = -0.8
_SHARPNESS = 5
# Without rollouts the backup follows the critic's gradient, which errs more, so it pays this multiple of the effort.
_EFFORT_WITHOUT_A_MODEL = 15.0
# It pays this share of that for large outputs, at which tanh has no gradient left.
_SATURATION = 0.1
# The margin of an event that has never happened.
_NO_EVENT = -1.5
# The events' head has no error of its own, so its misses are weighed as if that were this size.
_EVENT_ERROR = 0.2
# Events are rare, so the classifier sees so many of them in each batch.
_ONSETS_PER_BATCH = 8
# A state is novel beyond so many standard deviations.
_USUAL_DEVIATION = 2.5
# Each so many-th row hides the present margins, which are unknown after a reset and in a loop with no limits.
_BLIND_EVERY = 8
# The model's loss is linear beyond this share of the usual change, so that impacts do not bend the rest.
_HUBER_WIDTH = 0.1
# This share of the other actions that are tried comes from the whole range, and the rest from near the real one.
_FULL_TRIALS = 0.5
# They are drawn from a range this much wider and clipped, since agents often give full actions.
_PAST_THE_ENDS = 1.2
# Weights past this size have diverged.
_LARGEST_WEIGHT = 1e3


@dataclass(frozen=True)
class Task:
    """What a round depends on besides its batch.

    Attributes:
        centre: the backup's action is `centre + reach * tanh(output)`.
        jumps: the length of a rollout, or 0 if the model predicts too poorly to be trained on.
        classifies: whether there have been events that no threshold explains, or falls.
        onsets: the scaled states in which such events began.
        pace: the share of a full action that the plant bears. It scales the trials, and the backup's learning rate.
    """

    centre: Array
    linear: LinearPart
    jumps: int
    classifies: bool
    onsets: Array
    pace: float


class _Examples(NamedTuple):
    """What the critic should say of some actions."""

    features: Tensor
    actions: Tensor
    targets: Tensor


class Trainer:
    """Changes the weights of `networks` in place. `state` is all else that it keeps, as arrays."""

    def __init__(self, networks: Networks, settings: Settings, state: dict[str, Any], rng: np.random.Generator) -> None:
        self._networks = networks
        self._settings = settings
        self._hyper = settings.hyperparameters
        self._state = state
        self._rng = rng
        self._states = len(networks.offset)
        if not state:
            width = self._states + len(networks.units) + 1
            model = width + 2 * networks.actions, _MODEL_WIDTH, _MODEL_WIDTH, width
            classifier = self._states, _CLASSIFIER_WIDTH, _CLASSIFIER_WIDTH, 1
            state["weights"] = [
                Weights.of(networks.critic, networks.sizes[0]),
                Weights.of(networks.critic.copy(), networks.sizes[0]),
                Weights.of(networks.backup, networks.sizes[1]),
                Weights.of(random_weights(model, rng), model),
                Weights.of(random_weights(classifier, rng), classifier),
            ]
            self._remember()
        # What the model predicts is clipped as real features are.
        counts = self._states, len(networks.units) + 1
        ends = (-FARTHEST_STATE, LOWEST_MARGIN), (FARTHEST_STATE, HIGHEST_MARGIN)
        with torch.inference_mode(False):
            self._bounds = [torch.from_numpy(np.array(each, np.float32).repeat(counts)) for each in ends]
            self._critic, self._slow, self._backup, self._model, self._classifier = (
                Perceptron(each, self._hyper.learning_rate, self._hyper.weight_decay) for each in state["weights"]
            )

    def train(self, jumps: Jumps, task: Task) -> bool:
        """Take one round. If that diverges, go back to the last sound weights, and return False."""
        self._task = task
        with torch.inference_mode(False), torch.enable_grad():
            parts = [jumps.rows(slice(index, None, UPDATES_PER_ROUND)) for index in range(UPDATES_PER_ROUND)]
            for part in parts:
                self._fit_model(part)
            known = jumps.rows(jumps.known)
            imagined = self._roll_out(known.rows(slice(self._hyper.rollouts))) if task.jumps else None
            for part in parts:
                self._fit_critic(self._examples(part), imagined)
                if not task.jumps and not self._networks.discrete:
                    self._follow_critic(part)
        if all(np.abs(each.values).max(initial=0.0) < _LARGEST_WEIGHT for each in self._state["weights"]):
            self._remember()
            return True
        for each, sound in zip(self._state["weights"], self._state["sound"], strict=True):
            each.values[:] = sound
            each.moments[:] = [[0.0], [1.0]]
        return False

    def train_model(self, jumps: Jumps, task: Task) -> None:
        """Take a step of the model and the classifier alone."""
        self._task = task
        with torch.inference_mode(False), torch.enable_grad():
            self._fit_model(jumps)

    def model_errors(self, jumps: Jumps, linear: LinearPart) -> Array:
        """Return by how much the model misses each feature."""
        return np.asarray(jumps.before + self._change(torch.from_numpy(jumps.inputs), linear).numpy() - jumps.after)

    def _remember(self) -> None:
        self._state["sound"] = [each.values.copy() for each in self._state["weights"]]

    def _change(self, inputs: Tensor, linear: LinearPart) -> Tensor:
        return torch.addcmul(
            inputs @ torch.from_numpy(linear.matrix), self._model(inputs), torch.from_numpy(linear.sizes)
        )

    def _held(self, features: Tensor, actions: Tensor) -> Tensor:
        """Return the change of the features while actions are held."""
        return self._change(torch.cat([features, actions, torch.zeros_like(actions)], dim=1), self._task.linear)

    def _fit_model(self, jumps: Jumps) -> None:
        if self._task.classifies:
            onsets = self._rng.permutation(self._task.onsets)[:_ONSETS_PER_BATCH]
            states = torch.from_numpy(np.vstack([jumps.after[:, : self._states], onsets]))
            labels = torch.from_numpy(np.append(jumps.events, np.ones(len(onsets), np.float32)))
            logits = self._event_logits(states, learning=True)[:, 0]
            self._classifier.descend(functional.binary_cross_entropy_with_logits(logits, labels))
        if not jumps.known.any():
            return
        jumps = jumps.rows(jumps.known)
        inputs = jumps.inputs
        matrix, sizes = self._task.linear
        targets = torch.from_numpy((jumps.after - jumps.before - inputs @ matrix)[:, :-1] / sizes[:-1])
        outputs = self._model(torch.from_numpy(inputs), learning=True)[:, :-1]
        errors = functional.smooth_l1_loss(outputs, targets, reduction="none", beta=_HUBER_WIDTH)
        # The margins weigh as much as all states together.
        weights = np.ones(len(sizes) - 1, np.float32)
        weights[self._states :] += self._states / max(len(self._networks.units), 1)
        self._model.descend((errors * torch.from_numpy(weights)).mean())

    def _event_logits(self, features: Tensor, *, learning: bool = False) -> Tensor:
        """An untrained classifier takes events to be rare."""
        return (self._classifier(features[:, : self._states], learning=learning) - 1) * LOGITS_PER_MARGIN

    def _margins(self, features: Tensor) -> Tensor:
        """Return the events' margin, and then those among the features."""
        if not self._task.classifies:
            return functional.pad(features[:, self._states : -1], (1, 0), value=_NO_EVENT)
        # A classifier grows ever sharper. Through asinh its logit still slopes far from the edge, as a margin does.
        events = self._event_logits(features).asinh() / LOGITS_PER_MARGIN
        return torch.cat([events, features[:, self._states : -1]], dim=1)

    def _estimate(self, heads: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        """Return the highest that the critic expects each margin to reach, and the logs of its errors."""
        logits, rises, errors = self._networks.split(heads)
        means = torch.cat([logits[..., None] / LOGITS_PER_MARGIN, features[..., self._states : -1] + rises], dim=-1)
        return means, LOWEST_LOG_SCALE * torch.sigmoid(-errors)

    def _upper(self, heads: Tensor, features: Tensor, errors: float) -> Tensor:
        means, log_scales = self._estimate(heads, features)
        return means + errors * functional.pad(log_scales.exp(), (1, 0))

    def _heads(self, critic: Perceptron, features: Tensor, actions: Tensor, *, learning: bool = False) -> Tensor:
        if not self._networks.discrete:
            return critic(torch.cat([features, actions], dim=1), learning=learning)
        heads = critic(features, learning=learning).view(len(features), -1, self._networks.heads)
        return (heads * actions[:, :, None]).sum(dim=1)

    def _back_up(self, features: Tensor, *, learning: bool = False) -> tuple[Tensor, Tensor]:
        """Return the backup's actions, and its outputs. Of discrete actions it takes the one that is rated safest."""
        if self._networks.discrete:
            heads = self._slow(features).view(len(features), -1, self._networks.heads)
            best = _danger(self._upper(heads, features[:, None], _TARGET_ERRORS)).argmin(dim=1)
            actions = functional.one_hot(best, self._networks.actions).float()
            return actions, actions
        outputs = self._backup(features, learning=learning)
        actions = torch.add(torch.from_numpy(self._task.centre), torch.tanh(outputs), alpha=self._settings.reach)
        return actions, outputs

    def _value(self, features: Tensor) -> Tensor:
        """Return the highest that each margin will reach under the backup."""
        return self._upper(self._heads(self._slow, features, self._back_up(features)[0]), features, _TARGET_ERRORS)

    def _effort(self, outputs: Tensor, priors: Array) -> Tensor:
        strays = self._settings.reach * torch.tanh(outputs) + torch.from_numpy(self._task.centre - priors)
        return self._hyper.effort * (strays.square() + _SATURATION * outputs.square()).mean()

    def _sight(self, rows: int) -> Tensor:
        """Return the factors that hide the margins in some rows of features."""
        sight = np.ones((rows, self._states + len(self._networks.units) + 1), np.float32)
        sight[::_BLIND_EVERY, self._states :] = not len(self._networks.units)
        return torch.from_numpy(sight)

    def _other_actions(self, actions: Array) -> Tensor:
        if self._networks.discrete:
            choices = torch.from_numpy(self._rng.integers(self._networks.actions, size=len(actions)))
            return functional.one_hot(choices, self._networks.actions).float()
        spans = self._task.pace * self._rng.random((len(actions), 1))
        spans[self._rng.random(len(actions)) < _FULL_TRIALS * self._task.pace] = 1.0
        others = actions + spans * (self._rng.uniform(-_PAST_THE_ENDS, _PAST_THE_ENDS, actions.shape) - actions)
        return torch.from_numpy(others.clip(-1, 1).astype(np.float32))

    def _roll_out(self, jumps: Jumps) -> _Examples | None:
        """Let the backup act on the model, lower the margins that it meets, and return how high they rose."""
        if not len(jumps.after):
            return None
        features = torch.from_numpy(jumps.after.copy())
        # Half of the rollouts begin one jump off the states that were seen, where a proposal might lead.
        features[::2] += self._held(features[::2], self._other_actions(jumps.actions[::2]))
        features = features.clamp(*self._bounds)
        sight = self._sight(len(features))
        path = [features]
        actions = []
        outputs = []
        unclipped = []
        for _ in range(self._task.jumps):
            action, output = self._back_up(path[-1] * sight, learning=True)
            actions.append(action)
            outputs.append(output)
            unclipped.append(path[-1] + self._held(path[-1], action))
            path.append(unclipped[-1].clamp(*self._bounds))
        reached = torch.cat(unclipped)
        margins = self._margins(reached).view(self._task.jumps, len(features), -1)
        later = self._value(path[-1])
        if not self._networks.discrete:
            novelty = (reached[:, : self._states].abs() - _USUAL_DEVIATION).relu().square().mean()
            loss = _danger(margins).mean() + _danger(torch.maximum(margins.amax(dim=0), later)).mean()
            loss = loss + self._hyper.novelty * novelty + self._effort(torch.stack(outputs), jumps.priors)
            self._backup.descend(loss, self._task.pace)
        targets = [later.detach()]
        for each in margins.detach().clamp(LOWEST_MARGIN, HIGHEST_MARGIN).flip(0):
            targets.append(each + self._settings.discount * (targets[-1] - each).relu())
        return _Examples(torch.cat(path[:-1]).detach(), torch.cat(actions).detach(), torch.cat(targets[:0:-1]))

    def _examples(self, jumps: Jumps) -> _Examples:
        """Return targets from real jumps. The model adds only what another action would have changed."""
        jumps = jumps.rows(jumps.known if self._task.jumps else jumps.after[:, -1] > 0)
        before, after, actions = map(torch.from_numpy, jumps[:3])
        if self._task.jumps:
            actions = self._other_actions(jumps.actions)
            after = (
                after + self._held(before, actions) - self._change(torch.from_numpy(jumps.inputs), self._task.linear)
            )
            after = after.clamp(*self._bounds)
        margins = self._margins(after)
        rises = (self._value(after) - margins).relu() * torch.from_numpy(jumps.goes_on)[:, None]
        return _Examples(before, actions, margins + self._settings.discount * rises)

    def _fit_critic(self, real: _Examples, imagined: _Examples | None) -> None:
        if not len(real.features):
            return
        if imagined is not None:
            rows = torch.from_numpy(self._rng.integers(len(imagined.features), size=self._hyper.rollouts))
            real = _Examples(*(torch.cat([own, other[rows]]) for own, other in zip(real, imagined, strict=True)))
        features = real.features * self._sight(len(real.features))
        means, log_scales = self._estimate(self._heads(self._critic, features, real.actions, learning=True), features)
        # Any estimate past the highest margin will do for a target there, so the critic need not bend to flatten out.
        misses = means - real.targets.clamp(max=HIGHEST_MARGIN)
        misses = misses * ((real.targets < HIGHEST_MARGIN) | (misses < 0))
        loss = 0.5 * misses[:, 0].square().mean() / _EVENT_ERROR
        if len(self._networks.units):
            # The likelihood is weighed by the error's size, or the mean would give up on the rows that are hard to fit.
            scales = log_scales.exp()
            loss = loss + ((0.5 * (misses[:, 1:] / scales).square() + log_scales) * scales.detach()).sum(dim=1).mean()
        self._critic.descend(loss)
        self._slow.flat.lerp_(self._critic.flat, _FOLLOWING)

    def _follow_critic(self, jumps: Jumps) -> None:
        features = torch.from_numpy(jumps.after) * self._sight(len(jumps.after))
        actions, outputs = self._back_up(features, learning=True)
        danger = _danger(self._upper(self._heads(self._critic, features, actions), features, _BACKUP_ERRORS))
        self._backup.descend(
            danger.mean() + _EFFORT_WITHOUT_A_MODEL * self._effort(outputs, jumps.priors), self._task.pace
        )


def _danger(margins: Tensor) -> Tensor:
    """Return what the backup minimises."""
    return functional.softplus(margins - _SAFE_ENOUGH, beta=_SHARPNESS).sum(dim=-1)
