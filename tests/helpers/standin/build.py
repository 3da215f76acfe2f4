"""Compiles the stand-in, once for each version of it and of PyTorch."""

import hashlib
import shutil
import subprocess
from pathlib import Path

import torch
from filelock import FileLock
from torch.utils import cpp_extension

SOURCE = Path(__file__).with_name("device.cpp")
COMPILER = shutil.which("c++")


def library():
    digest = hashlib.sha256(SOURCE.read_bytes() + torch.__file__.encode() + torch.__version__.encode()).hexdigest()
    built = SOURCE.parent / "__pycache__" / f"device-{digest[:12]}.so"
    built.parent.mkdir(exist_ok=True)
    with FileLock(built.with_suffix(".lock")):
        if not built.exists():
            paths = [f"-I{path}" for path in cpp_extension.include_paths()]
            paths += [f"{flag}{path}" for path in cpp_extension.library_paths() for flag in ("-L", "-Wl,-rpath,")]
            partial = built.with_suffix(".partial")
            command = [COMPILER, "-std=c++20", "-shared", "-fPIC", SOURCE, "-o", partial, *paths]
            subprocess.run([*command, "-lc10", "-ltorch_cpu"], check=True)
            partial.rename(built)
    return built
