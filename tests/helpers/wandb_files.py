"""Reads W&B's offline run files back: a LevelDB-style log of protobuf records."""

import json
import struct
from dataclasses import dataclass, field

from wandb.proto.wandb_internal_pb2 import Record

BLOCK, HEADER, WHOLE, LAST = 32_768, 7, 1, 4


@dataclass
class OfflineRun:
    id: str = ""
    name: str = ""
    group: str = ""
    config: dict = field(default_factory=dict)
    rows: list = field(default_factory=list)


def records(content):
    position, pending = HEADER, b""
    while position + HEADER <= len(content):
        if -position % BLOCK < HEADER:
            position += -position % BLOCK
        _, length, kind = struct.unpack_from("<IHB", content, position)
        pending += content[position + HEADER : position + HEADER + length]
        position += HEADER + length
        if kind in (WHOLE, LAST):
            yield Record.FromString(pending)
            pending = b""


def read_offline_run(folder):
    (path,) = folder.glob("*.wandb")
    run = OfflineRun()
    for record in records(path.read_bytes()):
        if record.HasField("run"):
            run.id, run.name, run.group = record.run.run_id, record.run.display_name, record.run.run_group
            run.config = {item.key: json.loads(item.value_json) for item in record.run.config.update}
        elif record.HasField("history"):
            run.rows.append(
                {item.key or item.nested_key[0]: json.loads(item.value_json) for item in record.history.item}
            )
    return run
