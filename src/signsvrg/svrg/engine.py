"""Takes snapshots and builds v. `VarianceReducer` and `SVRGCallback` only tell it when."""

import time
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from signsvrg.comm.link import Link
from signsvrg.comm.replicas import require_same_on_all_ranks
from signsvrg.devices import upload, wait_for_stream
from signsvrg.migrate import stamped, upgrade
from signsvrg.norms import first_non_finite, non_finite_error
from signsvrg.optim.snapshot import Snapshot, hooks_of, require_whole
from signsvrg.svrg.checks import MismatchCheck
from signsvrg.svrg.coefficient import VarianceMeter
from signsvrg.svrg.data import Draws, Pass, likely_samples
from signsvrg.svrg.diagnosis import Diagnosis
from signsvrg.svrg.extra_pass import ExtraPasses, KeptBatch, Loss, Objective, Replica, Terms
from signsvrg.svrg.full_pass import FullPass, Mean, Progress, Watch, data_key
from signsvrg.svrg.isolation import ModelState
from signsvrg.svrg.keys import content_key
from signsvrg.svrg.schedule import CHECK_EVERY, Options, Schedule
from signsvrg.svrg.stored import StoredGradients
from signsvrg.validation import require_number

_RARE_COUNTERS = ("repeated_samples", "spared_samples", "diagnosis_evaluations")  # shown only if they are not zero
_COUNTERS = ("snapshots", "steps", "batches", "full_pass_samples", "batch_samples", *_RARE_COUNTERS)


class Engine:
    """For each batch: `snapshot_pass`, the real forward, `before_backward`, the real backward, `after_backward`.

    −α·g̃ is in `.grad` before the real backward, so DDP's one all-reduce carries g − α·g̃. α·μ is
    added last, so that v is exactly μ at the snapshot. It comes first only where the user's code reads `.grad`
    during the backward pass, and so has to find v there.
    """

    _estimates_variance = True

    def __init__(
        self,
        model: nn.Module,
        objective: Objective,
        options: Options,
        link: Link | None,
        replica: Replica | None,
        progress: Progress | None,
    ) -> None:
        self._passes = ExtraPasses(model, objective, link, replica, options.share_frozen)
        self._objective, self._asked, self._link, self._replica = objective, options, link, replica
        self._progress, self._mismatch, self._hooks = (
            progress,
            MismatchCheck(options.on_mismatch, self._passes),
            self._passes.hooks,
        )
        self.snapshot: Snapshot | None = None
        self.snapshots = self.steps = self.batches = 0
        self.full_pass_samples = 0  # of all ranks
        self.batch_samples = 0  # of all ranks, taking their batches to be as large as this rank's
        self.repeated_samples = 0  # of all ranks, in an optimizer's own `gradient_at`
        self.spared_samples = 0  # those of `batch_samples` that took no extra pass
        self.diagnosis_evaluations, self.diagnosis_seconds = 0, 0.0  # no part of training's cost
        self._diagnosis: Diagnosis | None = None
        self._kept: list[KeptBatch] = []
        self._key: Hashable | None = None  # of the current batch
        self._loss_scale = self._batch_scale = 1.0
        self._pending: tuple[Terms, float] | None = None
        self._alpha, self._epoch, self._sizes = 1.0, -1, objective.sizes()
        self._at_snapshot = self._has_v = self._shows_v = self._has_new_hooks = self._found_stored = False
        self._was_stored = self._doubts_tables = False
        self._is_muted = self._replaced_stale = False  # μ is stale and stays for now; this μ has replaced a stale one
        self._data_key: list[bytes | None] | None = None

    def use_optimizer(self, optimizer: Optimizer, batches_a_step: int = 1) -> None:
        """Call it before anything else, and again for an optimizer that replaces this one."""
        require_whole(optimizer)
        self.optimizer, self._optimizer_hooks, self.snapshot = optimizer, hooks_of(optimizer), None
        self._options = self._asked.completed_for(self._optimizer_hooks, batches_a_step)
        if self._link:
            require_same_on_all_ranks(self._options.shared_by_ranks(), self._link.uncounted())
        draws = self._new_draws()
        draws.require_end(whole := self._objective.full_pass(0, False, draws))
        self.schedule = Schedule(self._options, whole, self._link, batches_a_step)
        # DDP would not count a weight as used that only the stored gradient reaches.
        may_store = not (self._replica and self._replica.notes_use) and self._options.gradient_budget
        self._stored = StoredGradients(self._options.gradient_budget if may_store and self._may_store(whole) else 0)
        sends_signs = self._optimizer_hooks.stepper.sends_signs
        self._full_pass = FullPass(self._passes, draws, self._stored, self._progress, sends_signs)
        is_measured = self._options.coefficient == "auto"
        self._meter = VarianceMeter(self._link, is_measured, self._optimizer_hooks.first_coefficient)
        self._passes.inspect(optimizer)
        self._optimizer_hooks.join(self._passes.names, self._link)
        self._optimizer_hooks.use_batches(self._gradient_at)
        if self._options.diagnose_every and whole.batches is None:
            with self.state.replayed():
                if self._objective.afresh().full_pass(0, False, Draws(None)).batches is None:
                    raise ValueError(
                        "diagnose_every takes the true gradient, which data without an end does not have. Give "
                        "SVRGCallback(dataloader=...) or VarianceReducer a finite part of the data, or leave it unset."
                    )

    def _new_draws(self) -> Draws:
        return Draws(self._options.sampled_batches)

    def _may_store(self, whole: Pass) -> bool:
        return whole.may_repeat()

    @property
    def finished(self) -> bool:
        """Whether the optimizer has stopped by itself."""
        return False

    def follow_data(self) -> bool:
        """The objective has other loaders. Returns whether that calls for a snapshot."""
        return True

    def receive(self, batch: Any) -> Any:
        """Is given each batch as the loader made it, and returns the one to train on."""
        if self._stored.budget and not self._found_stored and self.batches > 2 * (self.schedule.epoch_length or 0):
            self._stored.close()  # the batches do not repeat
        self._key = content_key(batch) if self._stored.budget else None
        return batch

    @property
    def keeps_batches(self) -> bool:
        """Whether a `loss` may be called again after the real pass, which may have changed the batch."""
        return self._optimizer_hooks.repeats_batches or self._at_snapshot

    def snapshots_across_deliveries(self) -> list[Snapshot]:
        """Those that no full pass has shown which attributes the loop sets for each batch."""
        return []

    @property
    def has_snapshot(self) -> bool:
        """One that was loaded counts only once `begin_step` has tried it."""
        return self.snapshot is not None and self.snapshot.attributes is not None

    @property
    def state(self) -> ModelState:
        return self._passes.state

    # Before a step: the snapshot.

    def begin_step(self, epoch: int, loss_scale: float, weight: float, loss: Loss, requested: bool = False) -> bool:
        """Takes a snapshot if one is due, and says whether it did. Every rank comes to the same answer.

        `loss` evaluates a copy of the step's first batch. The real loss gets the factor `loss_scale` × `weight`.
        """
        self._mismatch.drop()
        self._hooks.end_real_pass()
        self._meter.begin_step(self.steps, self._link.device if self._link else self._passes.optimized[0].device)
        self._loss_scale, self._diagnosis, self._kept = loss_scale, None, []
        due = self._renew_snapshot(epoch, loss, (loss_scale, weight or 1.0), requested)
        self.steps += 1
        self._at_snapshot, self._has_v = due, False
        return due

    def _renew_snapshot(self, epoch: int, loss: Loss, scales: tuple[float, float], requested: bool) -> bool:
        snapshot, epoch_began = self.snapshot, epoch != self._epoch
        due = (
            self._is_outdated(epoch, requested)
            or snapshot is None
            or self.schedule.is_due(snapshot, self.steps, epoch, self._optimizer_hooks)
        )
        if snapshot and not (due or self.has_snapshot):  # it was loaded
            self._fill(snapshot, loss, scales[0] * scales[1])
            due = not self._full_pass.reproduces(snapshot, scales)
        replaces_stale = bool(snapshot) and not due and self._is_stale(snapshot, epoch_began)
        if due := due or replaces_stale:
            del snapshot
            self._is_muted, self._replaced_stale = False, replaces_stale
            self._take_snapshot(epoch, loss, *scales)
        if epoch_began and self.snapshot and self._has_edited_data(self.snapshot) and not due:
            self._take_snapshot(epoch, loss, *scales)
            return True
        return due

    def _of_all_ranks(self, numbers: Sequence[float]) -> Sequence[float]:
        """Their sums. These few bytes are not counted."""
        return self._link.uncounted().sum_numbers(numbers) if self._link else numbers

    def _is_stale(self, snapshot: Any, epoch_began: bool) -> bool:
        """Whether the loss has changed in some way that the model does not show, and μ is to be replaced now.

        A loss that keeps changing would cost a pass at every check. Then v is the plain gradient, until the steps
        since the last snapshot have cost as much as its pass.
        """
        age, witness = self.steps - snapshot.step, self._full_pass.witness
        if witness is None or not age or not (epoch_began or age % CHECK_EVERY == 0):
            return False
        at_all, much = witness.changes(self._of_all_ranks)
        is_paid_for = epoch_began or age >= (self._options.sampled_batches or self.schedule.epoch_length or 0)
        self._is_muted = much
        return (at_all and is_paid_for) or (much and not self._replaced_stale)

    def _has_edited_data(self, snapshot: Snapshot) -> bool:
        """Since the last epoch began. It looks only where a snapshot could outlast that for long."""
        if not self.schedule.may_last(self._optimizer_hooks, snapshot):
            return False
        before, self._data_key = self._data_key, data_key(self._passes)
        return bool(self._of_all_ranks([before not in (None, self._data_key)])[0])

    def _is_outdated(self, epoch: int, requested: bool) -> bool:
        """Whether the loss is no longer the function that the snapshot was taken of."""
        return self._has_changed(epoch) or requested or not (self.snapshot is None or self._passes.fits(self.snapshot))

    def _has_changed(self, epoch: int) -> bool:
        """Whether the size of the data or the hooks that change gradients have. It also looks for readers of `.grad`.

        Ranks ask each other only when an epoch begins, in a few bytes that are not counted.
        """
        began, self._epoch = epoch != self._epoch, epoch
        if self._link and not began:
            return False
        before, self._sizes = self._sizes, self._objective.sizes()
        reads = self._objective.may_edit_gradients or self._hooks.read_accumulated_gradients(self.state.parameters)
        answers = [before != self._sizes or self._hooks.has_changed(), reads]
        # Tables are tried in the epochs 0, 1, 2, 4 and so on, and after a resume.
        doubts = began and (not (epoch & epoch - 1) or not self.has_snapshot) and bool(self.state.large_attributes())
        answers += [self._doubts_tables or doubts, bool(self._link) and self._hooks.has_unknown()]
        changed, self._shows_v, self._doubts_tables, self._has_new_hooks = map(bool, self._of_all_ranks(answers))
        return changed

    def _fill(self, snapshot: Snapshot, loss: Loss, scale: float) -> None:
        """Gives the snapshot what it lacks from the model. Hooks that have never run are tried on this batch."""
        self._hooks.keep()
        # Ranks do it together, since a forward pass may hold a collective.
        is_asked_for, self._has_new_hooks = self._has_new_hooks, False
        if is_asked_for if self._link else self._hooks.has_unknown():
            now = self._passes.fill()
            now.attributes.copy_whole(self.state.large_attributes())
            with self.state.replayed():
                self._passes.differentiate(now, scale, loss, trial_run=True)
            del now
        if self._doubts_tables:
            self._doubts_tables = False
            self._passes.find_written(scale, loss)
        self._passes.fill(snapshot)
        self._meter.follow(self._passes.trainable() if self._estimates_variance else ())

    def _prepare_for_snapshot(self) -> None:
        # Dropped first, to hold one snapshot at a time; if the pass fails, the next step starts it again.
        self.snapshot = self._full_pass.witness = None
        self._meter.part_pairs()
        self._optimizer_hooks.use_snapshot(None)
        self._passes.inspect(self.optimizer)
        if self._replica:
            self._replica.late_parameters.broadcast_new(self.state.parameters)

    def _take_snapshot(self, epoch: int, loss: Loss, loss_scale: float, weight: float) -> None:
        self._pass_at_new_snapshot(epoch, loss, loss_scale, weight)

    def _pass_at_new_snapshot(
        self,
        epoch: int,
        loss: Loss,
        loss_scale: float,
        weight: float,
        watch: Watch | None = None,
        may_fail: bool = False,
    ) -> Mean:
        self._prepare_for_snapshot()
        with self.state.replayed():
            seeds = own_seed = torch.randint(2**62, (1,), device="cpu") + self.snapshots
        if self._link:  # only the first rank's snapshot is stored, and a resume needs every rank's seed
            seeds = self._link.uncounted().all_gather(upload(own_seed, self._link.device))().flatten()
        snapshot = Snapshot(self.snapshots + 1, self.steps, epoch, {}, [], self._passes.setting(), seeds)
        self._fill(snapshot, loss, loss_scale * weight)
        mean = self._full_pass.take(snapshot, int(own_seed), (loss_scale, weight), watch, may_fail)
        self.full_pass_samples += mean.samples
        self.snapshot, self.snapshots = snapshot, snapshot.number
        self._optimizer_hooks.snapshot_taken(snapshot)
        return mean

    # For each batch: v.

    def snapshot_pass(self, batch: Any, loss: Loss, scale: float) -> None:
        """Evaluates g̃ from `loss`, which works on a copy of the batch. The real loss gets the factor `scale`."""
        assert self.snapshot is not None
        self._pending = None
        self._mismatch.drop()
        self._meter.drop()
        skips = self._is_muted or self._meter.skips(self.steps - 1 - self.snapshot.step)
        (self._alpha, rho), self._batch_scale = (0.0, 0.0) if skips else self._coefficients(), scale
        samples, ranks = self._count_samples(batch), self._link.size if self._link else 1
        self.batches, self.batch_samples = self.batches + 1, self.batch_samples + samples * ranks
        if (every := self._options.diagnose_every) and (self.steps - 1) % every == 0:
            self._diagnosis = self._diagnosis or self._diagnose(self.snapshot, (self._alpha, rho), scale or 1.0)
            self._diagnosis.batches += 1
        if self._optimizer_hooks.repeats_batches:
            self.state.fill_state(now := Snapshot(0, 0, 0, {}, [], []))
            self._kept.append(KeptBatch(loss, scale, samples, now, self.state.remember_generators()))
        terms = [] if skips else self._stored.get(self._key, scale)
        self._was_stored = bool(terms)
        self._found_stored |= self._was_stored
        if terms is None:
            with self.state.replayed():
                terms = self._passes.differentiate(self.snapshot, scale, loss)
        else:
            self.spared_samples += samples * ranks
        matters = self._alpha or self._options.estimator == "recursive"
        if self._at_snapshot and matters and self._mismatch.is_due(self.steps - 1):
            self._mismatch.expect(terms, self.steps - 1, self._repetition(self.snapshot, scale, loss))
        if self._estimates_variance:
            self._meter.expect(terms or [])
        factor = self._alpha
        if not self._hooks.begin_real_pass() and terms:
            # g̃ has other hooks than g until the next snapshot. So this rank cancels μ instead, and sends plain g.
            terms, factor = list(self.snapshot.gradient.items()), scale * rho
        if terms:  # only now, since the user's hooks have to see a gradient as the real pass would give it
            parameters, gradients = zip(*terms, strict=True)
            # Into new memory: under CUDA graphs, the next forward pass overwrites a backward pass's results.
            terms = list(zip(parameters, torch._foreach_mul(gradients, -factor), strict=True))
        # Where the snapshot would have skipped this batch, μ leaves it out too, and g stands alone.
        self._pending = ([], 0.0) if terms is None else (terms, scale * rho)
        self._at_snapshot = False

    def _repetition(self, snapshot: Snapshot, scale: float, loss: Loss) -> Callable[[], Terms | None]:
        """Takes this batch's extra pass again, also after the real one."""
        rewind = self.state.remember_generators()

        def again() -> Tensor | None:
            rewind()
            return loss()

        return partial(self._passes.repeat_unseen, snapshot, scale, again)

    def _count_samples(self, batch: Any) -> int:
        return int((self._options.count_samples or likely_samples)(batch))

    @torch.no_grad()
    def before_backward(self) -> None:
        gradients, factor = self._pending or ([], 0.0)
        self._mismatch.watch()
        self._meter.watch()
        _add_to_gradients(gradients)
        gradients.clear()
        # At a snapshot g − g̃ is exactly zero, which a hook such as PowerSGD's divides by. So it too is shown v.
        if self._pending and (self._shows_v or (self._replica and self._replica.has_foreign_hook)):
            self._add_reference(factor)
            self._pending = ([], 0.0)
        self._passes.give_reached_a_gradient()

    @torch.no_grad()
    def after_backward(self) -> None:
        if self._pending is None:
            return
        (_, factor), self._pending = self._pending, None
        self._hooks.end_real_pass()
        if self._replica:
            self._replica.average_late_parameters(self.state.parameters)
        self._add_reference(factor)
        self._optimizer_hooks.use_snapshot(self.snapshot, self._alpha)
        self._has_v = True
        self._meter.note(self._alpha, self._batch_scale)
        if not self._mismatch.check(self._was_stored):
            self._stored.close()

    def before_step(self) -> None:
        """A loop may step without a backward, as for a skipped batch. What is in `.grad` then is no v."""
        self._hooks.end_real_pass()
        if not self._has_v and self._optimizer_hooks.needs_snapshots():
            self.optimizer.zero_grad()
            self._optimizer_hooks.use_snapshot(self.snapshot, self._alpha)

    def require_finite(self) -> None:
        gradients = {p: gradient for p in self._passes.optimized if (gradient := p.grad) is not None}
        if (culprit := first_non_finite(gradients)) is not None:
            raise non_finite_error(self._passes.names[culprit], self.steps - 1)

    def _coefficients(self) -> tuple[float, float]:
        """The factors of g̃ and μ. They differ only if the optimizer says so."""
        coefficient = self._options.coefficient
        if coefficient == "auto":  # at the snapshot itself, g̃ is g
            best = (1.0 if self._at_snapshot else self._meter.alpha) * self.schedule.trust_in_sample
            coefficient = best if self._meter.is_measured else self._meter.alpha
        elif callable(coefficient):
            coefficient = float(coefficient(self.steps - 1))
            require_number(f"coefficient at step {self.steps - 1}", coefficient)
        return self._optimizer_hooks.coefficients(1.0 if coefficient is None else float(coefficient))

    def _add_reference(self, factor: float) -> None:
        assert self.snapshot is not None
        _add_to_gradients(self.snapshot.gradient.items(), factor)

    def _diagnose(self, snapshot: Snapshot, coefficients: tuple[float, float], scale: float) -> Diagnosis:
        wait_for_stream(self._passes.trainable()[0].device)
        started, diagnosis = time.perf_counter(), Diagnosis(self._passes)
        self.diagnosis_evaluations += diagnosis.measure(snapshot, coefficients, scale, self.steps - 1)
        self.diagnosis_seconds += time.perf_counter() - started
        return diagnosis

    def _gradient_at(self, weights: Mapping[Tensor, Tensor]) -> dict[Tensor, Tensor]:
        gradient, samples = self._passes.repeat(self._kept, weights, self._loss_scale)
        self.repeated_samples += samples
        return gradient

    # Its figures and its state.

    @property
    def gradient_evaluations(self) -> int:
        return self.full_pass_samples + 2 * self.batch_samples - self.spared_samples + self.repeated_samples

    def metrics(self) -> dict[str, float]:
        metrics: dict[str, float] = {
            "snapshots": self.snapshots,
            "gradient_evaluations": self.gradient_evaluations,
            "full_pass_samples": self.full_pass_samples,
        }
        if self.snapshot is not None:
            metrics |= {f"snapshot_{name}": norm for name, norm in self.snapshot.gradient_norms.items()}
        metrics |= {"coefficient": self._alpha} | self._meter.figures()
        metrics |= {name: count for name in _RARE_COUNTERS if (count := getattr(self, name))}
        if self._options.diagnose_every:
            metrics["diagnosis_seconds"] = self.diagnosis_seconds
        return metrics | (self._diagnosis.figures() if self._diagnosis else {}) | self._optimizer_hooks.figures()

    def take_counts_from(self, other: "Engine") -> None:
        vars(self).update({name: getattr(other, name) for name in _COUNTERS})

    def _stored_snapshot(self) -> Snapshot | None:
        return self.snapshot

    def state_dict(self) -> dict[str, Any]:
        snapshot = self._stored_snapshot() if self.state.is_current() else None
        stored = snapshot and snapshot.state_dict(self.state.parameters, self.state.buffers())
        counters = {name: getattr(self, name) for name in _COUNTERS}
        return stamped("reducer", {"snapshot": stored, "meter": self._meter.state_dict(), **counters})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = upgrade("reducer", state)
        self._passes.inspect(self.optimizer)
        self.snapshot = state["snapshot"] and Snapshot.from_state_dict(state["snapshot"], self.state.parameters)
        if self.snapshot and len(self.snapshot.buffers) != len(self.state.buffers()):
            self.snapshot = None
        for name in _COUNTERS:
            setattr(self, name, state[name])
        if self._asked.coefficient is None:  # it goes on as it began
            self._meter.is_measured &= bool(state["meter"] and state["meter"]["is_measured"])
        if state["meter"]:
            self._meter.load_state_dict(state["meter"])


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
