"""Takes snapshots and builds v. `VarianceReducer` and `SVRGCallback` only tell it when."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from signsvrg.exchange.comm.link import Link
from signsvrg.exchange.comm.replicas import require_same_on_all_ranks
from signsvrg.finite import first_non_finite, non_finite_error
from signsvrg.kernels.layout import is_plain
from signsvrg.norms import gradient_norms, total_norm
from signsvrg.optim.inspection import optimizer_names, parameters_of
from signsvrg.optim.snapshot_hooks import Snapshot, hooks_of, require_whole
from signsvrg.reduction.agreement import MismatchCheck
from signsvrg.reduction.batches import Draws, likely_samples
from signsvrg.reduction.ddp import Replica
from signsvrg.reduction.diagnosis import Diagnosis
from signsvrg.reduction.full_gradient import Objective, Progress, Sketching, Terms, full_gradient, sketch
from signsvrg.reduction.hooks import GradientHooks
from signsvrg.reduction.isolation import ModelState
from signsvrg.reduction.options import Options
from signsvrg.reduction.repeating import KeptBatch, Loss, gradient_at
from signsvrg.transfer import upload, wait_for_stream
from signsvrg.validation import require_format, require_number

FORMAT_VERSION = 2  # version 1 has no seeds, and holds every tensor
_COUNTERS = ("snapshots", "steps", "full_pass_samples", "batch_samples")
_RARE_COUNTERS = ("repeated_samples", "diagnosis_evaluations")  # stored only if they are not zero
_SCALE_BACKOFF = 16
_SAME_GRADIENT = 1e-5


class Engine:
    """For each batch: `snapshot_pass`, the real forward, `before_backward`, the real backward, `after_backward`.

    −α·g̃ is in `.grad` before the real backward, so DDP's one all-reduce carries g − α·g̃. α·μ is
    added last, so that v is exactly μ at the snapshot. It comes first only where the user's code reads `.grad`
    during the backward pass, and so has to find v there.
    """

    def __init__(
        self,
        model: nn.Module,
        objective: Objective,
        options: Options,
        link: Link | None,
        replica: Replica | None,
        progress: Progress | None,
    ) -> None:
        _require_supported(model)
        self._model, self._objective, self._asked = model, objective, options
        self._link, self._replica, self._progress = link, replica, progress
        self._mismatch, self._hooks = MismatchCheck(options.on_mismatch), GradientHooks()
        self._reached: set[Tensor] = set()  # by an extra pass since the last real one, where DDP takes note of that
        self.snapshot: Snapshot | None = None
        self.snapshots = self.steps = 0
        self.full_pass_samples = 0  # of all ranks
        self.batch_samples = 0  # of all ranks, taking their batches to be as large as this rank's
        self.repeated_samples = 0  # of all ranks, in an optimizer's own `gradient_at`
        self.diagnosis_evaluations, self.diagnosis_seconds = 0, 0.0  # no part of training's cost
        self._diagnosis: Diagnosis | None = None
        self._kept: list[KeptBatch] = []
        self._loss_scale = self._batch_scale = 1.0
        self._pending: tuple[Terms, float] | None = None
        self._alpha, self._epoch, self._sizes = 1.0, -1, objective.sizes()
        self._at_snapshot = self._has_v = self._shows_v = self._has_new_hooks = False

    def use_optimizer(self, optimizer: Optimizer, batches_a_step: int = 1) -> None:
        """Call it before anything else, and again for an optimizer that replaces this one."""
        require_whole(optimizer)
        self.optimizer, self._optimizer_hooks, self.snapshot = optimizer, hooks_of(optimizer), None
        self._options = self._asked.completed_for(self._optimizer_hooks, batches_a_step)
        if self._link:
            require_same_on_all_ranks(self._options.shared_by_ranks(), self._link.uncounted())
        self._draws = self._new_draws()
        self._draws.require_end(whole := self._objective.full_pass(0, False, self._draws))
        self._set_epoch_length(whole.epoch or whole.batches)
        self._inspect_model()
        self._optimizer_hooks.join(self._names, self._link)
        self._optimizer_hooks.use_batches(self._gradient_at)
        if self._options.diagnose_every and whole.batches is None:
            with self._state.replayed():
                if self._objective.afresh().full_pass(0, False, Draws(None)).batches is None:
                    raise ValueError(
                        "diagnose_every takes the true gradient, which data without an end does not have. Give "
                        "SVRGCallback(dataloader=...) or VarianceReducer a finite part of the data, or leave it unset."
                    )

    def _new_draws(self) -> Draws:
        return Draws(size if isinstance(size := self._options.reference_batches, int) else None)

    @property
    def keeps_batches(self) -> bool:
        """Whether a `loss` may be called again after the real pass, which may have changed the batch."""
        return self._optimizer_hooks.repeats_batches

    def snapshots_across_deliveries(self) -> list[Snapshot]:
        """Those that no full pass has shown which attributes the loop sets for each batch."""
        return []

    def _set_epoch_length(self, batches: int | None) -> None:
        """Ranks must turn the epoch together, even if their shards differ. None: the data has no epochs."""
        counts = [batches or 0, batches is None]
        total, endless = self._link.uncounted().sum_numbers(counts) if self._link else counts
        self.epoch_length = None if endless else max(round(total / (self._link.size if self._link else 1)), 1)

    @property
    def has_snapshot(self) -> bool:
        """One that was loaded counts only once `begin_step` has tried it."""
        return self.snapshot is not None and self.snapshot.attributes is not None

    @property
    def gradient_evaluations(self) -> int:
        return self.full_pass_samples + 2 * self.batch_samples + self.repeated_samples

    @property
    def state(self) -> ModelState:
        return self._state

    def metrics(self) -> dict[str, float]:
        metrics: dict[str, float] = {
            "snapshots": self.snapshots,
            "gradient_evaluations": self.gradient_evaluations,
            "full_pass_samples": self.full_pass_samples,
        }
        if self.snapshot is not None:
            metrics |= {f"snapshot_{name}": norm for name, norm in self.snapshot.gradient_norms.items()}
        metrics |= {name: count for name in _RARE_COUNTERS if (count := getattr(self, name))}
        if self._options.diagnose_every:
            metrics["diagnosis_seconds"] = self.diagnosis_seconds
        return metrics | (self._diagnosis.figures() if self._diagnosis else {}) | self._optimizer_hooks.figures()

    def begin_step(self, epoch: int, loss_scale: float, weight: float, loss: Loss, requested: bool = False) -> bool:
        """Takes a snapshot if one is due, and says whether it did. Every rank comes to the same answer.

        `loss` evaluates a copy of the step's first batch. The real loss gets the factor `loss_scale` × `weight`.
        """
        self._mismatch.drop()
        self._hooks.end_real_pass()
        self._loss_scale, self._diagnosis, self._kept = loss_scale, None, []
        due = self._renew_snapshot(epoch, loss, (loss_scale, weight or 1.0), requested)
        self.steps += 1
        self._at_snapshot, self._has_v = due, False
        return due

    def _renew_snapshot(self, epoch: int, loss: Loss, scales: tuple[float, float], requested: bool) -> bool:
        due = (
            self._has_changed(epoch)
            or requested
            or self._is_due(epoch)
            or not self._loaded_snapshot_is_valid(loss, *scales)
        )
        if due:
            self._take_snapshot(epoch, loss, *scales)
        return due

    def snapshot_pass(self, batch: Any, loss: Loss, scale: float) -> None:
        """Evaluates g̃ from `loss`, which works on a copy of the batch. The real loss gets the factor `scale`."""
        assert self.snapshot is not None
        self._pending = None
        self._mismatch.drop()
        (self._alpha, rho), self._batch_scale = self._coefficients(), scale
        samples = int((self._options.count_samples or likely_samples)(batch))
        self.batch_samples += samples * (self._link.size if self._link else 1)
        if (every := self._options.diagnose_every) and (self.steps - 1) % every == 0:
            self._diagnosis = self._diagnosis or self._diagnose(self.snapshot, (self._alpha, rho), scale or 1.0)
            self._diagnosis.batches += 1
        if self.keeps_batches:
            self._state.fill_state(now := Snapshot(0, 0, 0, {}, [], []))
            self._kept.append(KeptBatch(loss, scale, samples, now, self._state.remember_generators()))
        with self._state.replayed():
            terms = self._differentiate(self.snapshot, scale, loss)
        if self._at_snapshot and (self._alpha or self._options.estimator == "recursive"):
            self._mismatch.expect(terms or [], self.steps - 1)
        if terms:  # only now, since the user's hooks have to see a gradient as the real pass would give it
            torch._foreach_mul_([term for _, term in terms], -self._alpha)
        # Where the snapshot would have skipped this batch, μ leaves it out too, and g stands alone.
        self._pending = ([], 0.0) if terms is None else (terms, scale * rho)
        self._hooks.begin_real_pass()
        self._at_snapshot = False

    def _diagnose(self, snapshot: Snapshot, coefficients: tuple[float, float], scale: float) -> Diagnosis:
        parameters = self._trainable()
        wait_for_stream(parameters[0].device)
        started, now = time.perf_counter(), Snapshot(0, self.steps - 1, 0, {}, [], [])
        self._state.fill(now, self._options.share_frozen)

        def differentiate(weights: Snapshot, loss: Loss) -> Terms | None:
            if not (self._replica and self._replica.notes_use):
                return self._differentiate(weights, scale, loss)
            # After `backward`, DDP would count all that the pass reaches as used in this step.
            with self._state.swapped_in(weights), self._hooks.extra_pass(), self._objective.quiet():
                if (value := loss()) is None or not value.requires_grad:
                    return None if value is None else []
                gradients = torch.autograd.grad(value * scale, parameters, allow_unused=True)
            return [(p, gradient) for p, gradient in zip(parameters, gradients, strict=True) if gradient is not None]

        diagnosis, link = Diagnosis(parameters, now), self._link and self._link.uncounted()
        self.diagnosis_evaluations += diagnosis.measure(
            self._state, self._objective, snapshot, coefficients, differentiate, scale, link
        )
        self.diagnosis_seconds += time.perf_counter() - started
        return diagnosis

    def _gradient_at(self, weights: Mapping[Tensor, Tensor]) -> dict[Tensor, Tensor]:
        loss_scale, batches = self._loss_scale, self._kept
        samples: float = sum(batch.samples for batch in batches)
        if self._link:  # the same count on all ranks, since it may decide when they stop
            (samples,) = self._link.uncounted().sum_numbers([samples])
        while True:
            self.repeated_samples += int(samples)
            found = gradient_at(
                weights, batches, self._state, self._differentiate, loss_scale, self._trainable(), self._link
            )
            if loss_scale <= 1 or first_non_finite(found) is None:
                return found
            loss_scale /= _SCALE_BACKOFF
            batches = [replace(batch, scale=batch.scale / _SCALE_BACKOFF) for batch in batches]

    def _trainable(self) -> list[Tensor]:
        return [parameter for parameter in self._optimized if parameter.requires_grad]

    def _differentiate(self, snapshot: Snapshot, scale: float, loss: Loss, trial_run: bool = False) -> Terms | None:
        """One extra pass: the gradient of `scale` times the loss at the snapshot, or None for a skipped batch."""
        state = self._state
        with state.swapped_in(snapshot), self._hooks.extra_pass(trial_run), self._objective.quiet():
            if (value := loss()) is None:
                return None
            if value.requires_grad:
                self._objective.backward(value * scale, state.parameters)
            gradients = state.gradients()
        if self._replica and self._replica.notes_use:
            self._reached.update(compress(state.parameters, [gradient is not None for gradient in gradients]))
        return self._own(gradients)

    @torch.no_grad()
    def before_backward(self) -> None:
        gradients, factor = self._pending or ([], 0.0)
        self._mismatch.watch()
        _add_to_gradients(gradients)
        gradients.clear()
        # At a snapshot g − g̃ is exactly zero, which a hook such as PowerSGD's divides by. So it too is shown v.
        if self._pending and (self._shows_v or (self._replica and self._replica.has_foreign_hook)):
            self._add_reference(factor)
            self._pending = ([], 0.0)
        while self._reached:  # DDP counts them as used in this step, and fails unless they have a gradient
            if (parameter := self._reached.pop()).grad is None and parameter.requires_grad:
                parameter.grad = torch.zeros_like(parameter)

    @torch.no_grad()
    def after_backward(self) -> None:
        if self._pending is None:
            return
        (_, factor), self._pending = self._pending, None
        self._hooks.end_real_pass()
        if self._replica:
            self._replica.average_late_parameters(self._state.parameters)
        self._add_reference(factor)
        self._optimizer_hooks.use_snapshot(self.snapshot, self._alpha)
        self._has_v = True
        self._mismatch.check(self._names)

    def before_step(self) -> None:
        """A loop may step without a backward, as for a skipped batch. What is in `.grad` then is no v."""
        self._hooks.end_real_pass()
        if not self._has_v and self._optimizer_hooks.needs_snapshots():
            self.optimizer.zero_grad()
            self._optimizer_hooks.use_snapshot(self.snapshot, self._alpha)

    def _add_reference(self, factor: float) -> None:
        assert self.snapshot is not None
        _add_to_gradients(self.snapshot.gradient.items(), factor)

    def require_finite(self) -> None:
        gradients = {p: gradient for p in self._optimized if (gradient := p.grad) is not None}
        if (culprit := first_non_finite(gradients)) is not None:
            raise non_finite_error(self._names[culprit], self.steps - 1)

    def _coefficients(self) -> tuple[float, float]:
        """The factors of g̃ and μ. They differ only if the optimizer says so."""
        coefficient = self._options.coefficient
        if callable(coefficient):
            coefficient = float(coefficient(self.steps - 1))
            require_number(f"coefficient at step {self.steps - 1}", coefficient)
        return self._optimizer_hooks.coefficients(1.0 if coefficient is None else float(coefficient))

    def _own(self, gradients: list[Tensor | None]) -> Terms:
        pairs = compress(zip(self._state.parameters, gradients, strict=True), self._state.is_optimized)
        # A `backward` with create_graph leaves gradients that have a graph of their own.
        own = [(p, each.detach() if each.requires_grad else each) for p, each in pairs if each is not None]
        for parameter, gradient in own:
            if gradient.is_sparse:
                raise _sparse_error(self._names[parameter])
        return own

    def _inspect_model(self) -> None:
        self._optimized = parameters_of(self.optimizer)
        self._state = ModelState(self._model, self.optimizer, self._objective.users_objects())
        self._hooks.follow(self._state.parameters, self._state.modules)
        self._names = optimizer_names(self.optimizer) | {p: name for name, p in self._model.named_parameters()}

    def _setting(self) -> list[bool]:
        return [p.requires_grad for p in self._optimized] + [module.training for module in self._state.modules]

    def _is_due(self, epoch: int) -> bool:
        snapshot, every = self.snapshot, self._options.every_n_steps
        if snapshot is None or not self._state.is_current():
            return True
        if snapshot.setting != self._setting():
            return True
        if every is not None and self.steps - snapshot.step >= every:
            return True
        wanted = self._optimizer_hooks.wants_snapshot(snapshot)
        if wanted is not None or every is not None:
            return bool(wanted)
        # Endless data has no epochs, and a sampled μ that stayed for ever would pull towards its own minimum.
        stale = self.epoch_length is None and self.steps - snapshot.step >= (self._draws.count or 0)
        return stale or epoch != snapshot.epoch

    def _has_changed(self, epoch: int) -> bool:
        """Whether the size of the data or the hooks that change gradients have. It also looks for readers of `.grad`.

        Ranks ask each other only when an epoch begins, in a few bytes that are not counted.
        """
        began, self._epoch = epoch != self._epoch, epoch
        if self._link and not began:
            return False
        before, self._sizes = self._sizes, self._objective.sizes()
        reads = self._objective.may_edit_gradients or self._hooks.read_accumulated_gradients(self._state.parameters)
        answers = [before != self._sizes or self._hooks.has_changed(), reads]
        if self._link:
            *answers, self._has_new_hooks = map(
                bool, self._link.uncounted().sum_numbers([*answers, self._hooks.has_unknown()])
            )
        changed, self._shows_v = answers
        return changed

    def _fill(self, snapshot: Snapshot, loss: Loss, scale: float, is_current: bool) -> None:
        """Gives the snapshot what it lacks from the model. Hooks that have never run are tried on this batch."""
        self._state.fill(snapshot, self._options.share_frozen)
        self._hooks.keep()
        # Ranks do it together, since a forward pass may hold a collective.
        is_asked_for, self._has_new_hooks = self._has_new_hooks, False
        if is_asked_for if self._link else self._hooks.has_unknown():
            now = snapshot if is_current else Snapshot(0, 0, 0, {}, [], [])
            if not is_current:
                self._state.fill(now, self._options.share_frozen)
            with self._state.replayed():
                self._differentiate(now, scale, loss, trial_run=True)

    def _loaded_snapshot_is_valid(self, loss: Loss, loss_scale: float, weight: float) -> bool:
        """A loaded μ is taken again, uncounted. Nothing less shows that the data and the loss are what they were."""
        if self.snapshot is None or self.has_snapshot:
            return True
        self._fill(self.snapshot, loss, loss_scale * weight, is_current=False)
        stored = self.snapshot.gradient
        seed = int(self.snapshot.seeds[(self._link.rank if self._link else 0) % len(self.snapshot.seeds)])
        link = self._link and self._link.uncounted()
        if link and link.size > 1 and not self._rounds_reference and all(g.itemsize >= 4 for g in stored.values()):
            link, stored = Sketching(link), {parameter: sketch(gradient) for parameter, gradient in stored.items()}
        again, *_ = self._reference_gradient(self.snapshot, seed, loss_scale, weight, link)
        if again.keys() != stored.keys():
            return False
        return total_norm((again[p] - stored[p] for p in again), 2) <= _SAME_GRADIENT * total_norm(again.values(), 2)

    def _prepare_for_snapshot(self) -> None:
        # Dropped first, to hold one snapshot at a time; if the pass fails, the next step starts it again.
        self.snapshot = None
        self._optimizer_hooks.use_snapshot(None)
        self._inspect_model()
        if self._replica:
            self._replica.late_parameters.broadcast_new(self._state.parameters)

    def _take_snapshot(self, epoch: int, loss: Loss, loss_scale: float, weight: float) -> None:
        self._prepare_for_snapshot()
        with self._state.replayed():
            seeds = own_seed = torch.randint(2**62, (1,), device="cpu") + self.snapshots
        if self._link:  # only the first rank's snapshot is stored, and a resume needs every rank's seed
            seeds = self._link.uncounted().all_gather(upload(own_seed, self._link.device))().flatten()
        snapshot = Snapshot(self.snapshots + 1, self.steps, epoch, {}, [], self._setting(), seeds)
        self._fill(snapshot, loss, loss_scale * weight, is_current=True)
        found = self._reference_gradient(snapshot, int(own_seed), loss_scale, weight, self._link)
        snapshot.gradient, snapshot.gradient_norms, samples = found
        self.snapshot, self.snapshots = snapshot, snapshot.number
        self.full_pass_samples += samples
        self._optimizer_hooks.snapshot_taken(snapshot)

    @property
    def _rounds_reference(self) -> bool:
        """An estimate need not travel in full precision, where it would outweigh the signs."""
        return self._optimizer_hooks.stepper.sends_signs and self._draws.count is not None

    def _reference_gradient(
        self, snapshot: Snapshot, seed: int, loss_scale: float, weight: float, link: Link | None
    ) -> tuple[dict[Tensor, Tensor], dict[str, float], int]:
        """μ, its norms, and the samples that it took, those of passes that overflowed included."""
        spent = 0
        while True:
            gradient, samples = full_gradient(
                self._state,
                self._objective,
                snapshot,
                seed=seed,
                draws=self._draws,
                scale=loss_scale * weight,
                differentiate=partial(self._differentiate, snapshot, loss_scale * weight),
                trainable=self._trainable(),
                link=link,
                rounded=self._rounds_reference,
                progress=self._progress,
            )
            spent += samples
            norms = gradient_norms(gradient.values())
            if math.isfinite(norms["grad_norm_l1"]) or (culprit := first_non_finite(gradient)) is None:
                return {parameter: mean.to(parameter.dtype) for parameter, mean in gradient.items()}, norms, spent
            if loss_scale <= 1:
                raise non_finite_error(self._names[culprit], self.steps, "full gradient")
            loss_scale /= _SCALE_BACKOFF

    def _stored_snapshot(self) -> Snapshot | None:
        return self.snapshot

    def state_dict(self) -> dict[str, Any]:
        snapshot = self._stored_snapshot() if self._state.is_current() else None
        return {
            "format_version": FORMAT_VERSION,
            "snapshot": snapshot and snapshot.state_dict(self._state.parameters, self._state.buffers()),
            **{name: getattr(self, name) for name in _COUNTERS},
            **{name: count for name in _RARE_COUNTERS if (count := getattr(self, name))},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        require_format(state, FORMAT_VERSION, "The variance reducer's state")
        self._inspect_model()
        self.snapshot = state["snapshot"] and Snapshot.from_state_dict(state["snapshot"], self._state.parameters)
        if self.snapshot and len(self.snapshot.buffers) != len(self._state.buffers()):
            self.snapshot = None
        for name in _COUNTERS:
            setattr(self, name, state[name])
        for name in _RARE_COUNTERS:
            setattr(self, name, state.get(name, 0))


def _add_to_gradients(terms: Iterable[tuple[Tensor, Tensor]], factor: float | None = None) -> None:
    """In one op for all tensors. Without a factor, a term may itself become the gradient."""
    totals, addends = [], []
    for parameter, term in terms:
        if (total := parameter.grad) is None:
            parameter.grad = term if factor is None else term * factor
        else:
            totals.append(total)
            addends.append(term)
    if totals:
        torch._foreach_add_(totals, addends, alpha=1 if factor is None else factor)


def _sparse_error(name: str) -> ValueError:
    return ValueError(f"{name} has sparse gradients, and v is dense. Build the embedding with sparse=False.")


def _require_supported(model: nn.Module) -> None:
    for name, module in model.named_modules():
        if isinstance(module, nn.Embedding | nn.EmbeddingBag) and module.weight.requires_grad and module.sparse:
            raise _sparse_error(name)
    for name, parameter in model.named_parameters():
        if nn.parameter.is_lazy(parameter):
            raise ValueError(f"{name} is lazy and has no value to snapshot yet. Run one batch through the model first.")
        if parameter.requires_grad and not is_plain(parameter):
            raise ValueError(f"{name} is sharded or not dense, and a snapshot needs it whole. Use one device or DDP.")
