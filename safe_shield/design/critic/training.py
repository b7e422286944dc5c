"""One gradient step of the critic and of the backup. See "The method" in docs/critic.md.

With `h` a margin after a step, and `U'` the critic's upper estimate there under the backup, the mean aims at
`h + gamma max(U' - h, 0)`: the discounted safety Bellman equation of Fisac and others (ICRA 2019). The target of the
events' head is their discounted share of the steps to come.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from safe_shield.core.arrays import Array
from safe_shield.design.critic.replay import GOES_ON, HIDDEN, TERMINATED
from safe_shield.models.critic.networks import HIGHEST_MARGIN, LOGITS_PER_MARGIN, LOWEST_LOG_SCALE, Networks, layers_of

# Adam's step sizes, and its two rates of forgetting.
_CRITIC_RATE, _BACKUP_RATE, _MOMENTUM, _SECOND_MOMENTUM = 2e-3, 1e-3, 0.9, 0.99
# The step sizes fall as one over the root of the steps, once there have been about so many.
_STEADY_STEPS = 3000
# Targets come from a copy of the critic that follows it by this share at each step.
_FOLLOWING = 0.1
# Targets and the backup take the mean plus so many errors, so that neither counts on what the critic is unsure of.
_TARGET_ERRORS, _BACKUP_ERRORS = 0.5, 2.0
# The backup gains nothing from a margin below the first figure, and pays the second for a full step from its prior.
_SAFE_ENOUGH, _EFFORT = -1.0, 0.3
# That gain fades over about one over this of a margin.
_SHARPNESS = 5
# The backup's tanh never reaches 1, so this stands for a full action.
_NEARLY_FULL = 0.95
# Nor does it gain from a logit of the events below this.
_RARE_ENOUGH = -8.0
# A cost is foreseen about 20 steps ahead. A fall is decided earlier, so it is foreseen about 50.
_EVENT_DISCOUNT, _FALL_DISCOUNT = 0.95, 0.98
# Events are rare, so their loss is small beside the margins' unless it is weighed up.
_EVENT_WEIGHT = 10
# So many rows of a batch hide the present margins, which are unknown after a reset and in a loop with no limits.
_BLIND_SHARE = 1 / 16
# The backup takes a step for every so many of the critic's, which must lead it.
_BACKUP_EVERY = 2
# Without decay, a critic with a hundred states learns its few thousand rows by heart.
_WEIGHT_DECAY = 0.3
# An ending that is no violation weighs this much against one that is.
_ENDING_WEIGHT = 0.5
# Weights past this size have diverged.
_LARGEST_WEIGHT = 1e3


@dataclass(frozen=True)
class Task:
    """What the targets depend on besides the batch.

    Attributes:
        discount: gamma.
        rest, reach: the backup's action is `rest + reach * tanh(output)`.
        has_events, falls: whether there are events, and whether the end of an episode is one.
        ends: whether the task has ended an episode. With no events, their head then foresees that, and the backup
            shuns it. Otherwise a robot's backup learns that falling over is the surest way to keep a speed limit.
        prior: the linear controller of `regulator.py` that the backup is drawn to, or None for the resting action.
    """

    discount: float
    rest: Array
    reach: float
    has_events: bool
    falls: bool
    ends: bool
    prior: Array | None


class _Optimised:
    """One network's weights under Adam. The tensors share their memory with the arrays that the kernel reads."""

    def __init__(self, weights: Array, sizes: tuple[int, ...], moments: Array, rate: float) -> None:
        self.flat, self._rate = torch.from_numpy(weights), rate
        self._first, self._second = torch.from_numpy(moments)
        self.fixed = [torch.from_numpy(part) for layer in layers_of(weights, sizes) for part in layer]
        self.free = [part.detach().requires_grad_() for part in self.fixed]

    def descend(self, loss: torch.Tensor, steps: int) -> None:
        gradient = torch.cat([part.reshape(-1) for part in torch.autograd.grad(loss, self.free)])
        self._first.lerp_(gradient, 1 - _MOMENTUM)
        self._second.lerp_(gradient.square_(), 1 - _SECOND_MOMENTUM)
        rate = (
            self._rate
            * (1 - _SECOND_MOMENTUM**steps) ** 0.5
            / (1 - _MOMENTUM**steps)
            / (1 + steps / _STEADY_STEPS) ** 0.5
        )
        self.flat.mul_(1 - rate * _WEIGHT_DECAY).addcdiv_(self._first, self._second.sqrt().add_(1e-8), value=-rate)


def _forward(parts: list[torch.Tensor], values: torch.Tensor) -> torch.Tensor:
    values = functional.hardswish(torch.addmm(parts[1], values, parts[0]))
    values = functional.hardswish(torch.addmm(parts[3], values, parts[2]))
    return torch.addmm(parts[5], values, parts[4])


def _log_scale(logits: torch.Tensor) -> torch.Tensor:
    return LOWEST_LOG_SCALE * torch.sigmoid(-logits)


class Trainer:
    """Changes the weights of `networks` in place. `state` is all else that it keeps, as arrays."""

    def __init__(self, networks: Networks, state: dict[str, Any]) -> None:
        self._networks, self._state = networks, state
        if not state:
            moments = [np.zeros((2, len(each)), np.float32) for each in (networks.critic, networks.backup)]
            state.update(moments=moments, slow=networks.critic.copy(), steps=0, rollbacks=0)
            self._remember()
        with torch.inference_mode(False):
            self._critic = _Optimised(networks.critic, networks.sizes[0], state["moments"][0], _CRITIC_RATE)
            self._backup = _Optimised(networks.backup, networks.sizes[1], state["moments"][1], _BACKUP_RATE)
            self._slow = _Optimised(state["slow"], networks.sizes[0], state["moments"][0], 0.0)

    def train(self, batches: Iterable[list[Array]], task: Task) -> bool:
        """Take a step on each batch. If that diverges, go back to the last sound weights, and return False."""
        with torch.inference_mode(False), torch.enable_grad():
            for batch in batches:
                self._state["steps"] += 1
                self._step(batch, task)
        weights = self._networks.critic, self._networks.backup
        if sound := all(np.abs(each).max(initial=0.0) < _LARGEST_WEIGHT for each in weights):
            self._remember()
        else:
            self._state["rollbacks"] += 1
            self._networks.critic[:], self._networks.backup[:] = self._state["sound"]
            self._state["slow"][:] = self._networks.critic
            for moments in self._state["moments"]:
                moments[:] = [[0.0], [1.0]]
        return sound

    def _remember(self) -> None:
        self._state["sound"] = self._networks.critic.copy(), self._networks.backup.copy()

    def _step(self, batch: list[Array], task: Task) -> None:
        networks, (states, excess, actions, next_states, next_excess, events, endings) = self._networks, batch
        excess[:: round(1 / _BLIND_SHARE)] = np.nan
        (features, margins), (next_features, next_margins) = (
            map(torch.from_numpy, networks.features(*each)) for each in ((states, excess), (next_states, next_excess))
        )
        events, endings = events[:, 0], endings[:, 0]
        goes_on, has_margins = torch.from_numpy((endings == GOES_ON).astype(np.float32)), len(networks.units) > 0
        later = self._under_backup(self._slow.fixed, self._backup.fixed, next_features, next_margins, task)[0]
        heads, loss = self._heads(features, actions), torch.zeros((), device="cpu")
        (logit, rises, errors), (later_logit, later_rises, later_errors) = networks.split(heads), networks.split(later)
        if has_margins:
            rise = (later_rises + _TARGET_ERRORS * _log_scale(later_errors).exp()).clamp_(min=0)
            target = (next_margins + task.discount * goes_on[:, None] * rise).clamp_(max=HIGHEST_MARGIN)
            log_scale = _log_scale(errors)
            misses = (margins + rises - target) * torch.exp(-log_scale)
            # The likelihood is weighed by the error's size, or the mean would give up on the rows that are hard to fit.
            weights = log_scale.detach().exp() * torch.from_numpy(~np.isnan(next_excess))
            loss = loss + ((0.5 * misses.square() + log_scale) * weights).sum() / weights.sum()
        if task.has_events or task.ends:
            events = events if task.has_events else (endings == TERMINATED).astype(np.float32)
            discount = _EVENT_DISCOUNT if task.has_events and not task.falls else _FALL_DISCOUNT
            now = np.where(endings == TERMINATED, events, (1 - discount) * events)
            ahead = torch.sigmoid(torch.where(torch.from_numpy(endings == HIDDEN), logit.detach(), later_logit))
            target = torch.from_numpy(now) + discount * torch.from_numpy(endings != TERMINATED) * ahead
            loss = loss + _EVENT_WEIGHT * functional.binary_cross_entropy_with_logits(logit, target)
        self._critic.descend(loss, steps := self._state["steps"])
        self._slow.flat.lerp_(self._critic.flat, _FOLLOWING)
        if not networks.discrete and steps % _BACKUP_EVERY == 0:
            heads, outputs = self._under_backup(self._critic.fixed, self._backup.free, features, margins, task)
            if task.prior is not None:
                wanted = (features[:, : len(task.prior) - 1].numpy() @ task.prior[:-1] + task.prior[-1]) / task.reach
                outputs = outputs - torch.from_numpy(np.arctanh(wanted.clip(-_NEARLY_FULL, _NEARLY_FULL)))
            loss = self._danger(heads, margins, task).mean() + _EFFORT * outputs.square().mean()
            self._backup.descend(loss, steps // _BACKUP_EVERY)

    def _heads(self, features: torch.Tensor, actions: Array) -> torch.Tensor:
        if not self._networks.discrete:
            return _forward(self._critic.free, torch.cat([features, torch.from_numpy(actions)], dim=1))
        heads = _forward(self._critic.free, features).view(len(features), -1, self._networks.heads)
        return heads[torch.arange(len(heads), device="cpu"), torch.from_numpy(actions[:, 0].astype(int))]

    def _under_backup(
        self, critic: list[torch.Tensor], backup: list[torch.Tensor], features: Any, margins: Any, task: Task
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the critic's outputs for the backup's action, and the backup's own outputs."""
        if self._networks.discrete:
            heads = _forward(critic, features).view(len(features), -1, self._networks.heads)
            best = self._danger(heads, margins[:, None], task).argmin(dim=1)
            return heads[torch.arange(len(heads), device="cpu"), best], best
        outputs = _forward(backup, features)
        actions = (torch.from_numpy(task.rest) + task.reach * torch.tanh(outputs)).clamp(-1, 1)
        return _forward(critic, torch.cat([features, actions], dim=1)), outputs

    def _danger(self, heads: torch.Tensor, margins: torch.Tensor, task: Task) -> torch.Tensor:
        """Return what the backup minimises."""
        danger, (logits, rises, errors) = torch.zeros((), device="cpu"), self._networks.split(heads)
        if len(self._networks.units):
            upper = margins + rises + _BACKUP_ERRORS * _log_scale(errors).exp()
            danger = functional.softplus(upper - _SAFE_ENOUGH, beta=_SHARPNESS).sum(dim=-1)
        if task.has_events or (task.ends and not self._networks.discrete):
            logits = functional.softplus(logits - _RARE_ENOUGH)
            danger = danger + logits / LOGITS_PER_MARGIN * (1.0 if task.has_events else _ENDING_WEIGHT)
        return danger
