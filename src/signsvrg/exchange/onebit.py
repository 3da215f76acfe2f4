"""An all-reduce in one bit each way, as a DDP communication hook. It is ours, and not the paper's algorithm."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from signsvrg.exchange.hooks import FeedbackExchange, loss_scale, promise, require_dense_buckets
from signsvrg.exchange.link import Link
from signsvrg.exchange.onebit_bucket import Journey, Route
from signsvrg.exchange.tiling import BucketPlan, in_memory_order
from signsvrg.transfer import upload
from signsvrg.validation import require_format, require_number

FORMAT_VERSION = 1


class OneBitState:
    """The state of `onebit_hook`, which averages gradients for any optimizer in about one bit each way.

        state = OneBitState(ddp_model)
        ddp_model.register_comm_hook(state, onebit_hook)

    What a message leaves out is kept and sent later. SGD keeps its learning rate. Adam may want two to three times
    its own, since the signs' noise enters its second moment; clipping sees a larger norm for the same reason.

    Args:
        model: the DistributedDataParallel wrapper, or a module that holds it.
        process_group: defaults to the wrapper's.
        gain: a message's amplitude, relative to the best fit. Near 1 the gradient comes late, and towards 2 noisy.
        scaler: the GradScaler of a float16 run, so that residuals keep their worth when the scale changes.
        backend: "auto", "reference", "numba" or "triton".
    """

    def __init__(
        self,
        model: nn.Module,
        process_group: dist.ProcessGroup | None = None,
        *,
        gain: float = 1.4,
        scaler: GradScaler | None = None,
        backend: str = "auto",
    ) -> None:
        require_number("gain", gain, strict=True, below=2)
        if not (isinstance(model, nn.Module) and dist.is_available() and dist.is_initialized()):
            raise ValueError("OneBitState takes a model that is wrapped in DistributedDataParallel. Wrap it first.")
        require_dense_buckets(model, "onebit_hook")
        wrapper = next((module for module in model.modules() if isinstance(module, DistributedDataParallel)), None)
        parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
        group = wrapper.process_group if wrapper is not None and process_group is None else process_group
        self._link = Link(parameters[0].device, group)
        self._route = Route.of(parameters, self._link, (float(gain), float(gain)), backend)
        self._tiling, self._residuals = self._route.tiling, self._route.residuals
        self._indices: dict[Tensor, int] = {parameter: index for index, parameter in enumerate(parameters)}
        self._scaler = scaler
        self._plans: dict[int, BucketPlan] = {}
        self._under_way: list[tuple[Journey, Future[Tensor]]] = []
        self._used: bytearray | None = None
        if wrapper is None or wrapper.find_unused_parameters or wrapper.static_graph:
            self._used = bytearray(len(parameters))
            for index, parameter in enumerate(parameters):
                parameter.register_post_accumulate_grad_hook(partial(_note_use, self._used, index))

    @property
    def bits_sent(self) -> int:
        """What the hook has sent from this rank, both ways together."""
        return self._link.bits_sent

    def state_dict(self) -> dict[str, Any]:
        """This rank's own, on the CPU. It starts no collective, so save every rank's."""
        place = {"rank": self._link.rank, "ranks": self._link.size, "bits_sent": self.bits_sent}
        return {"format_version": FORMAT_VERSION, **place, **self._residuals.state_dict()}

    def load_state_dict(self, state_dict: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> None:
        """Takes this rank's own state, or a list of every rank's. Those may have been more or fewer ranks."""
        states = [state_dict] if isinstance(state_dict, Mapping) else state_dict
        for state in states:
            require_format(state, FORMAT_VERSION, "The one-bit state")
        places = [(state["rank"], state["ranks"]) for state in states]
        if (own := (self._link.rank, self._link.size)) in places:
            state = states[places.index(own)]
            self._residuals.load(state, self._link.size)
        elif states and sorted(places) == [(rank, len(states)) for rank in range(len(states))]:
            state = states[0]
            self._residuals.load_mean(states)
        else:
            raise ValueError(
                f"This is rank {own[0]} of {own[1]}, and it was given the residuals of (rank, ranks) = {places}. "
                "Save state_dict() on every rank, and load this rank's own, or a list of them all."
            )
        self._link.bits_sent = state["bits_sent"]

    def _plan(self, bucket: dist.GradBucket) -> BucketPlan:
        parameters, plan = bucket.parameters(), self._plans.get(bucket.index())
        indices = [self._indices.get(parameter, -1) for parameter in parameters]
        if plan is None or plan.indices != indices:
            buffer, layouts = bucket.buffer(), self._tiling.layouts
            known = -1 not in indices and all(
                in_memory_order(parameter).stride() == layouts[index].stride()
                for parameter, index in zip(parameters, indices, strict=True)
            )
            dense = not buffer.is_sparse and len(buffer) == sum(parameter.numel() for parameter in parameters)
            if not (known and dense and buffer.device == self._link.device):
                raise RuntimeError(
                    "onebit_hook got gradients that are sparse, or not those of the model that OneBitState was "
                    "given. Make the state from the DDP model after it has its final device and memory format."
                )
            plan = BucketPlan(self._tiling, indices, self._route.transport.own, self._link.device)
            self._plans[bucket.index()] = plan
        return plan

    def _send(self, bucket: dist.GradBucket) -> Future[Tensor]:
        device, result = self._link.device, promise(bucket)
        if bucket.index() == 0:
            self._under_way.clear()  # of a backward that raised
        used = None
        if self._used is not None:
            used = upload(torch.tensor(list(self._used), dtype=torch.float32), device)
        journey = Journey(self._route, self._plan(bucket), bucket.buffer(), loss_scale(self._scaler, device), used)
        # Every collective starts here and none in a callback, so all ranks start them in one order.
        if self._under_way:
            self._under_way[-1][0].turn()
        self._under_way.append((journey, result))
        if bucket.is_last():
            journey.turn()
            self._finish()
        return result

    def _finish(self) -> None:
        under_way, self._under_way = self._under_way, []
        all_finite = torch.stack([journey.arrive() for journey, _ in under_way]).all()
        for journey, result in under_way:
            result.set_result(journey.finish(all_finite))
        if self._used:
            self._used[:] = bytes(len(self._used))


def _note_use(used: bytearray, index: int, _: Tensor) -> None:
    used[index] = True


def onebit_hook(state: OneBitState, bucket: dist.GradBucket) -> Future[Tensor]:
    """A DDP communication hook; see `OneBitState`. A bucket travels while the backward pass goes on."""
    with torch.no_grad():
        return state._send(bucket)


class OneBit(FeedbackExchange):
    name = "onebit"

    def attach(self, model: Any, scaler: GradScaler | None) -> None:
        super().attach(model, scaler)
        self._hook_state = OneBitState(model, scaler=scaler)
        self.link = self._hook_state._link  # one counter for gradients, snapshots and buffers
        model.register_comm_hook(self._hook_state, onebit_hook)

    def _state(self) -> dict[str, Any]:
        return self._hook_state.state_dict()

    def _load(self, states: Sequence[dict[str, Any]]) -> None:
        self._hook_state.load_state_dict(states)
