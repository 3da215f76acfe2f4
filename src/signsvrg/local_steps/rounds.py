"""Local steps, whatever loop drives them. With floats and a Nesterov outer step, this is DiLoCo.

1. Each island takes `sync_every` steps of its own from the global parameters. That is a round.
2. It sends its pseudo-gradient, which is how far it has moved, in a `Message`.
3. It may take `overlap_steps` further steps while that travels.
4. All apply the mean in the same outer step, and each keeps what it has done meanwhile.
"""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import compress
from typing import Any

import torch
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.optim import Optimizer

from signsvrg.codecs import AVERAGERS
from signsvrg.codecs.base import Averager, Vector, copy_, overwrite
from signsvrg.comm.fsdp import local, own_tensors, reshard
from signsvrg.comm.link import Pending
from signsvrg.comm.replicas import Monitor, equalize, start_equal
from signsvrg.comm.settings import Settings
from signsvrg.comm.topology import Topology
from signsvrg.devices import to_host
from signsvrg.exchange.gradients import GradientAverage
from signsvrg.exchange.masks import Masks
from signsvrg.local_steps.auto import RoundTimer, warn_of_needless_orthogonalizing, with_outer_step
from signsvrg.local_steps.drift import Drift
from signsvrg.local_steps.edits import Edits
from signsvrg.local_steps.model_state import (
    Buffers,
    Frozen,
    LoadWatcher,
    average_,
    parameters_by_name,
    start_from_first_ranks_state,
    warn_of_changing_buffers,
    warn_of_shared_statistics,
)
from signsvrg.local_steps.outer_step import OuterOptimizer
from signsvrg.norms import first_non_finite, non_finite_error
from signsvrg.optim.inspection import parameters_of

_OF_THE_CODEC = ("exchange", "island_size", "powersgd_rank", "topk_density", "sharded")
_VECTORS = ("origin", "mean", "gradient", "deviation")


class Message:
    """Until it has arrived it changes no residual, so a run that resumes can send the very same one again.

    Attributes:
        origin: this rank's weights when it left. None if no step is taken meanwhile.
        gradient: the round's mean v, under the drift correction.
        mean, deviation: what arrives for the two.
    """

    def __init__(self, origin: Vector | None, gradient: Vector | None) -> None:
        self.origin, self.gradient, self.age = origin, gradient, 0
        self.mean: Vector | None = None
        self.deviation: Vector | None = None
        self._pending: list[Pending[Any]] = []

    @property
    def is_unsent(self) -> bool:
        return self.mean is None and not self._pending

    def send(self, values: Vector, averager: Averager) -> None:
        """`values` is the pseudo-gradient."""
        self._values, self._pending = values, [averager.start(values.whole)]
        if self.gradient:
            self._pending.append(averager.start_deviation(self.gradient.whole.to(values.whole.device)))

    def lend_values(self, parameters: Sequence[Tensor], outer: OuterOptimizer) -> None:
        """Keeps the origin in the pseudo-gradient's memory, since either follows from the other exactly."""
        self.origin, self._outer = self._values.fill_(parameters), outer

    @property
    def shares_memory(self) -> bool:
        return bool(self._pending) and self.origin is self._values

    def advance(self) -> None:
        for pending in self._pending:
            pending.advance()

    def arrive(self, keep_origin: bool = True) -> Vector:
        """Waits for the mean pseudo-gradient."""
        if self.shares_memory:
            self.origin = self._values.clone() if keep_origin else None
            self._outer.pseudo_gradient(self._values)
        if self.mean is None:
            self.advance()
            mean, *deviation = self._pending
            mean.wait().finish()
            self.mean, self._pending = self._values, []
            if self.gradient:
                self.gradient.whole.copy_(deviation[0].wait())
                self.deviation, self.gradient = self.gradient, None
        return self.mean

    def state_dict(self) -> dict[str, Any]:
        vectors = {name: getattr(self, name) for name in _VECTORS}
        return {"age": self.age} | {name: each and to_host(each.parts) for name, each in vectors.items()}

    @classmethod
    def loaded(cls, state: Mapping[str, Any], parameters: Sequence[Tensor], outer: OuterOptimizer) -> "Message":
        message = cls(None, None)
        message.age = state["age"]
        for name in _VECTORS:
            if state[name]:
                setattr(message, name, Vector(parameters, None if name == "mean" else outer.home).fill_(state[name]))
        return message


class Rounds:
    """Every rank makes the same calls in the same order. `before_step` and `after_step` go around each step."""

    def __init__(
        self, model: nn.Module, topology: Topology, settings: Settings, optimizers: Callable[[], Sequence[Optimizer]]
    ) -> None:
        self.model, self.topology, self.settings, self.optimizers = model, topology, settings, optimizers
        self.was_auto, self._has_outer_step, self._timer = settings.auto, False, RoundTimer(topology)
        self.monitor, self._compared_at = Monitor(topology), 0
        self.steps = self.steps_in_round = 0
        self.have_stepped: set[int] = set()  # optimizers, in a step that is not over
        self.own_values: dict[str, Tensor] | None = None  # this rank's own values, while the model holds global ones
        self.loads = LoadWatcher(model)
        warn_of_shared_statistics(model, topology)
        self._scaler: GradScaler | None = None
        self._has_large_buffers = self.chose_outer_step = self._may_go_over = False
        self.keeps_rounds, self._masks = settings.keep_rounds, Masks(topology, model, settings.sync_every)
        self.gradients: GradientAverage | None = None  # once the islands are in lockstep, and there are no more rounds
        self.cover_trainable()

    def cover_trainable(self) -> None:
        self.cover([name for name, parameter in parameters_by_name(self.model).items() if parameter.requires_grad])

    @torch.no_grad()
    def cover(self, names: Sequence[str], followers: Collection[str] = ()) -> None:
        """Starts afresh from the weights as they are. `followers` are frozen, and are covered since they change."""
        reshard(self.model)
        named = parameters_by_name(self.model)
        self.covered, self.followers = {name: named[name] for name in names}, list(followers)
        self._parameters = parameters = list(self.covered.values())
        self.loads.watched = set(parameters)
        self.outer = OuterOptimizer(self.model, parameters, self.topology, self.settings)
        self.averager = AVERAGERS[self.settings.exchange](parameters, self.topology, self.settings)
        self.drift = Drift(parameters, self.topology.between, self.outer.home) if self.settings.correct_drift else None
        self.buffers, self.frozen = Buffers(self.model), Frozen(self.model, self.loads.watched, self.topology.device)
        self.edits = Edits(parameters, self.topology)
        self.message: Message | None = None
        self._possible_origin: Vector | None = None  # the second step's weights, until "auto" has chosen
        self.has_started = False

    @torch.no_grad()
    def before_step(self, optimizer: Optimizer) -> None:
        if self.own_values is not None:
            raise RuntimeError("A step on the agreed model would be lost. Step outside `with ....agreed():`.")
        if not self._has_outer_step:
            self._choose_outer_step()
        self._catch_up()
        self._follow_freezing(optimizer)
        if not self.has_started:  # weights that were set since the start are no pseudo-gradient
            start_equal(list(map(local, self._parameters)), self.topology)
            self.outer.weights.fill_(self._parameters)
            self.has_started = True
            self.edits.forget()
        self.edits.look()

    def _choose_outer_step(self) -> None:
        """Before the first step, when the optimizers are known."""
        self._has_outer_step = True
        if self.topology.is_first_rank:
            warn_of_needless_orthogonalizing(self.settings, self.optimizers())
        if self.settings.makes_choices and (not self.has_started or self.settings.orthogonalize == "auto"):
            self.chose_outer_step = not self.was_auto
            self._take_outer_settings()

    def _take_outer_settings(self) -> None:
        if (settings := with_outer_step(self.settings, self.optimizers())) != self.settings:
            self.settings = settings
            self.outer.use(settings)

    def _follow_freezing(self, optimizer: Optimizer) -> None:
        own = parameters_of(optimizer)
        # A loop may freeze one optimizer's parameters for the step of another, which means nothing.
        exempt = {*parameters_of(*self.optimizers()), *(self.covered[name] for name in self.followers)} - set(own)
        late = [parameter for parameter in own if parameter.requires_grad and parameter not in self.loads.watched]
        kept = [p for name, p in self.covered.items() if p.requires_grad or p in exempt or name in self.followers]
        if late or 0 < len(kept) < len(self.covered):  # momentum and residuals would go on moving a frozen one
            self.sync()
            self.follow_names()
            names = {parameter: name for name, parameter in parameters_by_name(self.model).items()}
            wanted = dict.fromkeys([*kept, *late, *(self.covered[name] for name in self.followers)])
            if any(parameter not in names for parameter in wanted):
                raise ValueError("The optimizer trains parameters that are not the model's. Make them part of it.")
            self.cover([names[parameter] for parameter in wanted], self.followers)

    @torch.no_grad()
    def after_step(self, optimizer: Optimizer) -> None:
        """Also if it was skipped, so that rounds end together. A step is over when all have stepped, or one again."""
        self._masks.note_step([] if self.gradients else parameters_of(optimizer))  # a codec's zeros are no mask
        if self.gradients:
            self._step_in_lockstep()
        else:
            self._count_step(optimizer)
        self.edits.mark()

    def _count_step(self, optimizer: Optimizer) -> None:
        optimizers = list(self.optimizers())
        index = optimizers.index(optimizer)
        again, self.have_stepped = index in self.have_stepped, self.have_stepped | {index}
        if not again and len(self.have_stepped) < len(optimizers):
            return
        self.have_stepped = {index} if again else set()
        self.steps, self.steps_in_round = self.steps + 1, self.steps_in_round + 1
        if message := self.message:
            message.age += 1
            if message.age >= self.settings.overlap_steps:
                self._finish_message()
            elif message.age == self._second_stage_age:
                message.advance()
        if self.settings.auto:
            self._choose_round(optimizers)
        if self.steps_in_round >= self.settings.sync_every and not self.settings.auto:
            self._end_round(overlapped=self.settings.overlap_steps > 0)
            if reason := self.monitor.pulling_apart():
                self._answer_conflict(reason)

    # Where the islands' data pulls them apart, rounds give way to a message of gradients at every step.

    def allow_lockstep(self, scaler: GradScaler | None) -> None:
        """The loop promises to give every backward pass's gradients to `gradients`, once there is one."""
        self._scaler, self._may_go_over = scaler, True

    def _answer_conflict(self, reason: str) -> None:
        if self.keeps_rounds:
            outcome = "The rounds go on as they were set, and will end far behind unless training has converged."
        elif self._may_go_over:
            outcome = "From now on they average their gradients at every step, which is slower."
            self._go_into_lockstep()
        else:
            raise RuntimeError(
                f"{reason} Local steps would end far behind. Shuffle the data across the hosts, or average at every "
                "step with onebit_hook. To go on regardless, pass keep_rounds=True, best with correct_drift=True."
            )
        if self.topology.is_first_rank:
            warnings.warn(f"{reason} {outcome} Shuffling the data across the hosts would avoid that.", stacklevel=2)

    def new_gradient_average(self) -> GradientAverage:
        settings = Settings(**{name: getattr(self.settings, name) for name in _OF_THE_CODEC})
        average = GradientAverage(self.model, self.topology, settings, self._scaler, self._masks)
        average.follow(self.optimizers())
        return average

    def _go_into_lockstep(self) -> None:
        """The same gradients give the same steps only from the same state, so all take the first rank's."""
        self.sync()
        for optimizer in self.optimizers():
            start_from_first_ranks_state(optimizer, self.topology.world)
        if self._scaler:
            self._scaler.load_state_dict(self.topology.world.gather_objects(self._scaler.state_dict())[0])
        self.gradients, self.monitor = self.new_gradient_average(), Monitor(self.topology)

    def _step_in_lockstep(self) -> None:
        """Buffers are still each island's own."""
        self.steps += 1
        self.outer.weights.fill_(self._parameters)
        if self.monitor.is_due(self.steps):
            if self.monitor.read():
                self.monitor.repair(list(map(local, self._parameters)))
            self.monitor.send(self.steps, [self.outer.weights.whole])

    # Rounds.

    def _choose_round(self, optimizers: Sequence[Optimizer]) -> None:
        timer, origin, self._possible_origin = self._timer, self._possible_origin, None
        timer.note_step(self.settings, optimizers, self._send_trial)
        if timer.may_choose_two_steps and self.steps_in_round == 2:
            self._possible_origin = self.outer.current()
        if timer.has_seen_enough:
            self.settings = timer.with_round(self.settings)
            if self.steps_in_round == self.steps:  # no outer step has been taken, so it may still change
                self._take_outer_settings()
            timer.announce(self.settings)
            if origin and self.settings.sync_every == 2 and self.steps_in_round == 3:  # it ended a step ago
                self.message, self.steps_in_round = Message(origin, None), 1
                if not self.outer.holds_weights_exactly:  # otherwise it leaves from the origin's own memory
                    self.message.send(self.outer.pseudo_gradient(origin.clone()), self.averager)
                self._finish_message()

    def _send_trial(self) -> None:
        with self.topology.traffic.uncounted():
            self.averager.start(self.outer.pseudo_gradient(self.outer.current()).whole).wait()

    @property
    def _second_stage_age(self) -> int:
        """On more than two islands a message has two stages, and each gets half of the time."""
        return -(-self.settings.overlap_steps // 2)

    @property
    def is_synchronized(self) -> bool:
        """All ranks hold the global parameters."""
        return not (self.steps_in_round or self.have_stepped or self.message)

    @torch.no_grad()
    def sync(self) -> None:
        """Ends the round, however short it is."""
        self.restore_own_values()
        self._catch_up()
        with self._keeping(self.edits.so_far() if self.has_started else []):
            self.edits.forget()
            if self.message:
                self._finish_message()
            if not self.is_synchronized:
                self._end_round(overlapped=False)
                self.have_stepped = set()
        if self.gradients:
            self.buffers.changing = self.buffers.align(self.topology)
        compared_at, self._compared_at = self._compared_at, self.steps
        self.monitor.read()
        if compared_at != self.steps and self.has_started and self.monitor.repair(self.outer.state()):
            copy_(self._parameters, self.outer.weights.parts)
        self.edits.mark()

    @contextmanager
    def _keeping(self, edited: Collection[Tensor], for_good: bool = True) -> Iterator[None]:
        """Whatever the block does to them, these parameters end as the exact mean of the ranks' values before it."""
        stepped = self._stepped()
        kept = {parameter: local(parameter).detach().clone() for parameter in edited if parameter in stepped}
        yield
        if kept:
            copy_(list(kept), list(kept.values()))
            average_(kept, self.topology.world)
            if for_good:
                self._restart_from(kept)

    def _end_round(self, overlapped: bool) -> None:
        outer = self.outer
        if self.monitor.read():
            self.monitor.repair(outer.state())
        values = outer.pseudo_gradient(outer.current())
        if self.monitor.is_due(self.steps):
            self.monitor.send(self.steps, [outer.weights.whole], values.whole)
        shares = overlapped and self.averager.lends_values and outer.holds_weights_exactly
        origin = outer.current() if overlapped and not shares else None
        self.message = Message(origin, self.drift.end_round() if self.drift else None)
        self.message.send(values, self.averager)
        self.edits.send()
        if shares:
            self.message.lend_values(self._parameters, outer)
        self.steps_in_round = 0
        if not overlapped:
            self._finish_message()

    def _finish_message(self) -> None:
        message, self.message = self.message, None
        assert message is not None
        self._masks.next_message()
        # What was edited while the message travelled stays as it is, until the next one has told the other ranks.
        stepped, overlapped = self._stepped(), self.edits.here() if self.steps_in_round else []
        late = {parameter: local(parameter).detach().clone() for parameter in overlapped if parameter in stepped}
        with self._keeping(self.edits.arrive()), self._holding_masked(self.outer):
            if message.shares_memory or message.is_unsent:
                self._apply_in_place(message)
            else:
                mean, has_moved = message.arrive(), self.steps_in_round or self.have_stepped
                self._apply(mean, self.outer, message.origin if has_moved else None)
        copy_(list(late), list(late.values()))
        self.buffers.changing = self.buffers.align(self.topology)
        if not self._has_large_buffers:
            message_bytes = self.outer.weights.whole.numel() * self.averager.bits / 8
            self._has_large_buffers = warn_of_changing_buffers(self.buffers.travelling(), message_bytes, self.topology)
        if self.drift and message.deviation:
            self.drift.update(message.deviation.whole, self._stepped())
        if apart := self.frozen.apart(self.topology):
            if self.steps_in_round:  # the ranks have to hold one model before it is covered anew
                self._end_round(overlapped=False)
                return
            average_(apart.values(), self.topology.world)
            self.follow_names()
            names = [name for name, parameter in self.frozen.named.items() if parameter in set(apart.values())]
            self.cover([*self.covered, *names], [*self.followers, *names])

    @contextmanager
    def _holding_masked(self, outer: OuterOptimizer) -> Iterator[None]:
        """Around an outer step. In a masked layer, a weight that has moved on no rank stays where it is."""
        is_exact = not (self.averager.has_residual or self.settings.orthogonalize)
        places = [] if is_exact else self._masks.among(self._parameters, outer.weights.parts)
        reshard(self.model)
        own = [local(self._parameters[place]).data for place in places]
        before = [outer.weights.parts[place].to(weights, copy=True) for place, weights in zip(places, own, strict=True)]
        moved = self._masks.on_any_rank([new != old for new, old in zip(own, before, strict=True)]) if places else []
        yield
        for place, weights, old, has_moved in zip(places, own, before, moved, strict=True):
            for each in weights, outer.weights.parts[place]:
                each.copy_(each.where(has_moved.to(each.device), old.to(each)))

    def _stepped(self) -> set[Tensor]:
        followers = (self.covered[name] for name in self.followers)
        return set(parameters_of(*self.optimizers())) - {each for each in followers if not each.requires_grad}

    def _apply(self, mean: Vector, outer: OuterOptimizer, origin: Vector | None) -> None:
        """Takes the outer step. The rank keeps what it has done since it was at `origin`."""
        self._require_finite(mean)
        outer.step(mean, self._stepped())
        reshard(self.model)
        target = outer.weights
        if origin is not None:
            target = outer.current()
            target.whole.sub_(origin.whole).add_(outer.weights.whole)
        copy_(self._parameters, target.parts)

    def _apply_in_place(self, message: Message) -> None:
        """The same without a further copy of the model. Meanwhile the weights hold what has been done since."""
        assert message.origin is not None
        reshard(self.model)
        weights = [local(parameter).data for parameter in self._parameters]
        torch._foreach_sub_(weights, message.origin.parts)
        try:
            if message.is_unsent:
                origin, message.origin = message.origin, None
                message.send(self.outer.pseudo_gradient(origin), self.averager)
            self._require_finite(mean := message.arrive(keep_origin=False))
            self.outer.step(mean, self._stepped())
        finally:
            torch._foreach_add_(weights, self.outer.weights.parts)

    def _require_finite(self, mean: Vector) -> None:
        name = first_non_finite(dict(zip(self.covered, mean.parts, strict=True)))
        if shards := self.topology.shards:  # it may be in another rank's shard
            flags = shards.uncounted().sum_numbers([each == name for each in self.covered])
            name = next(compress(self.covered, flags), None)
        if name is not None:
            raise non_finite_error(name, self.steps - 1, "pseudo-gradient of some rank")

    def _catch_up(self) -> None:
        """With what happened outside training: a resume with a message under way, and weights that were loaded."""
        if (message := self.message) and message.is_unsent:
            with self.topology.traffic.uncounted():  # it was counted when it first left
                assert message.origin is not None
                message.send(self.outer.pseudo_gradient(message.origin.clone()), self.averager)
                if message.age >= self._second_stage_age:
                    message.advance()
        if (loaded := self.loads.take()) and self.has_started:
            self._restart_from(loaded)

    def _restart_from(self, changed: Collection[Tensor]) -> None:
        """These parameters' values become the global ones, as the first rank has them."""
        indices = [index for index, parameter in enumerate(self._parameters) if parameter in changed]
        equalize([local(self._parameters[index]) for index in indices], self.topology.world)
        mean, self._possible_origin = self.message.arrive() if self.message else None, None
        for index in indices:
            value = local(self._parameters[index])
            self.outer.restart(index, value)
            for residual in self.averager.residuals_of(index):
                residual.zero_()
            if mean and self.message and self.message.origin:
                mean.parts[index].zero_()
                self.message.origin.parts[index].copy_(value)
        self._masks.look_again()  # the change may have been a pruning
        self.edits.mark()

    @contextmanager
    def editing(self) -> Iterator[None]:
        self.sync()
        yield
        with torch.no_grad():
            self.loads.take()
            reshard(self.model)
            if not self.has_started:
                return
            if self.covered.keys() - parameters_by_name(self.model).keys():  # as pruning renames them
                start_equal(own_tensors(self.model), self.topology)
                self.cover_trainable()
                return
            equalize(own_tensors(self.model), self.topology.world)
            pairs = zip(self._parameters, self.outer.weights.parts, strict=True)
            self._restart_from({p for p, old in pairs if not local(p).to(old.device).equal(old.to(p.dtype))})

    def follow_names(self) -> None:
        """Pruning and parametrizations keep a parameter, and give it another name."""
        names = {parameter: name for name, parameter in parameters_by_name(self.model).items()}
        self.followers = [names.get(self.covered[name], name) for name in self.followers]
        self.covered = {names.get(parameter, name): parameter for name, parameter in self.covered.items()}
        self.frozen.named = {names.get(parameter, name): parameter for name, parameter in self.frozen.named.items()}

    def tensors(self) -> dict[str, Tensor]:
        """All that may be this rank's own."""
        if self.own_values is None:
            self.follow_names()
        return {name: local(p) for name, p in (self.covered | self.frozen.changed_here()).items()} | self.buffers.now()

    @contextmanager
    def agreed(self, together: bool = True, current: bool = True) -> Iterator[None]:
        """The model as if the round ended now. The run is not changed.

        Without the other ranks, or unless it has to be `current`, it is the model that the last outer step left.
        """
        if self.own_values is None and together:
            with torch.no_grad():
                self._catch_up()
        if self.gradients and together:
            self.buffers.changing = self.buffers.align(self.topology)
        if self.is_synchronized or self.own_values is not None:
            yield
            return
        try:
            with torch.no_grad():
                self.own_values = {name: own.to(self.outer.home, copy=True) for name, own in self.tensors().items()}
                if together and current:
                    self._preview()
                else:
                    copy_(self._parameters, self.outer.weights.parts)
            yield
        finally:
            self.restore_own_values()

    def _preview(self) -> None:
        assert self.own_values is not None
        outer, has_moved = self.outer.preview(), bool(self.steps_in_round or self.have_stepped)
        mean = self.message.arrive().clone() if self.message else None  # it arrives only once, so that is counted
        with self.topology.traffic.uncounted():
            with self._keeping(self.edits.so_far(), for_good=False), self._holding_masked(outer):
                if self.message and mean:
                    self._apply(mean, outer, self.message.origin if has_moved else None)
                if has_moved:
                    mean = outer.pseudo_gradient(outer.current())
                    self.averager.start(mean.whole).wait().finish(keep=False)
                    self._apply(mean, outer, None)
            self.buffers.align(self.topology)
            apart = self.frozen.apart(self.topology)
            self.own_values = {name: local(parameter).clone() for name, parameter in apart.items()} | self.own_values
            average_(apart.values(), self.topology.world)

    @torch.no_grad()
    def restore_own_values(self) -> None:
        """Weights that were loaded meanwhile stay."""
        own, self.own_values = self.own_values, None
        if own is None:
            return
        reshard(self.model)
        loaded = self.loads.take() or set()
        tensors = parameters_by_name(self.model) | self.frozen.named | self.covered | self.buffers.now()
        overwrite(
            tensors, {name: value for name, value in own.items() if name in tensors and tensors[name] not in loaded}
        )
        if loaded:
            self._restart_from(loaded)


def require_local_optimizer(optimizer: Optimizer) -> None:
    if hasattr(optimizer, "consolidate_state_dict"):
        raise ValueError(
            f"{type(optimizer).__name__} shares its steps among the ranks, and local steps are each rank's own. "
            "Use the optimizer unwrapped."
        )
    if callable(getattr(optimizer, "eval", None)):
        raise ValueError(
            f"{type(optimizer).__name__} keeps the weights to evaluate in its own state, on which the ranks would "
            "never agree. Use another optimizer, or sync_every=1."
        )
    if getattr(optimizer, "needs_snapshots", bool)():
        raise ValueError(
            f"{type(optimizer).__name__} needs snapshots, which local steps do not take. Use another optimizer, "
            "such as AdamW with correct_drift=True, or sync_every=1."
        )
